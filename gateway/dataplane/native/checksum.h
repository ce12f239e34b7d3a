// The Internet checksum (RFC 1071). A sum is a number in host order that is not yet complemented;
// sums of pieces that start at even offsets may be added, and folded at the end.
#pragma once

#include "headers.h"

#include <arpa/inet.h>
#include <string.h>

// Both take at most MAX_PACKET_BYTES.
uint32_t sum_bytes(const uint8_t *bytes, size_t length);
uint32_t copy_and_sum(uint8_t *to, const uint8_t *from, size_t length);

// Adding a number to its own rotation leaves the sum of its halves, and their carry, on top.
static inline uint16_t fold(uint64_t sum) {
  uint32_t half = (sum + (sum << 32 | sum >> 32)) >> 32;
  return (half + (half << 16 | half >> 16)) >> 16;
}

// For a few words, where vectors cost more than they save. `length` is a multiple of four.
static inline uint32_t sum_header(const uint8_t *bytes, size_t length) {
  uint64_t sum = 0;
  for (size_t at = 0; at < length; at += 4) {
    uint32_t word;
    memcpy(&word, bytes + at, sizeof word);
    sum += word;
  }
  return ntohs(fold(sum));
}

// Zero would mean "no checksum" to UDP, so it is written in its other form (RFC 768).
static inline uint16_t transport_checksum(uint32_t sum) {
  uint16_t checksum = ~fold(sum);
  return checksum ? checksum : 0xffff;
}

// Writes the length of a packet into its IP header, and renews IPv4's header checksum.
void set_ip_length(uint8_t *ip, size_t packet_bytes);
