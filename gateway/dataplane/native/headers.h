// Where the fields of IP, TCP and UDP headers are. Packets may lie at any alignment.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { IPV4_TOS = 1, IPV4_LENGTH = 2, IPV4_ID = 4, IPV4_FRAGMENT = 6, IPV4_TTL = 8 };
enum { IPV4_PROTOCOL = 9, IPV4_CHECKSUM = 10, IPV4_SOURCE = 12, IPV4_DESTINATION = 16 };
enum { IPV4_BYTES = 20, IPV4_PLAIN_START = 0x45, IPV4_DONT_FRAGMENT = 0x4000 };
enum { IPV6_LENGTH = 4, IPV6_NEXT_HEADER = 6, IPV6_HOP_LIMIT = 7, IPV6_SOURCE = 8 };
enum { IPV6_DESTINATION = 24, IPV6_BYTES = 40 };
enum { TCP_SEQUENCE = 4, TCP_ACKNOWLEDGMENT = 8, TCP_DATA_OFFSET = 12, TCP_FLAGS = 13 };
enum { TCP_WINDOW = 14, TCP_CHECKSUM = 16, TCP_URGENT = 18, TCP_BYTES = 20, TCP_MAX_BYTES = 60 };
enum { TCP_FIN = 0x01, TCP_PSH = 0x08, TCP_ACK = 0x10, TCP_ECE = 0x40, TCP_CWR = 0x80 };
enum { UDP_DESTINATION_PORT = 2, UDP_LENGTH = 4, UDP_CHECKSUM = 6, UDP_BYTES = 8 };
enum { PORTS_BYTES = 4, MAX_IP_LENGTH = 65535, MAX_PACKET_BYTES = MAX_IP_LENGTH + IPV6_BYTES };

static inline uint16_t load16(const uint8_t *at) {
  return at[0] << 8 | at[1];
}

static inline uint32_t load32(const uint8_t *at) {
  return (uint32_t)load16(at) << 16 | load16(at + 2);
}

static inline void store16(uint8_t *at, uint16_t value) {
  at[0] = value >> 8;
  at[1] = value;
}

static inline void store32(uint8_t *at, uint32_t value) {
  store16(at, value >> 16);
  store16(at + 2, value);
}

static inline bool is_ipv4(const uint8_t *ip) {
  return ip[0] >> 4 == 4;
}

// With IPv4's options, without IPv6's extension headers.
static inline size_t ip_header_bytes(const uint8_t *ip) {
  return is_ipv4(ip) ? (ip[0] & 15) * 4 : IPV6_BYTES;
}

static inline bool holds_ip_header(const uint8_t *ip, size_t length) {
  if (length < IPV4_BYTES || (!is_ipv4(ip) && ip[0] >> 4 != 6)) return false;
  return ip_header_bytes(ip) >= IPV4_BYTES && ip_header_bytes(ip) <= length;
}

static inline size_t address_bytes(const uint8_t *ip) {
  return is_ipv4(ip) ? 4 : 16;
}

// The destination follows the source in both families.
static inline const uint8_t *source_address(const uint8_t *ip) {
  return ip + (is_ipv4(ip) ? IPV4_SOURCE : IPV6_SOURCE);
}

static inline uint8_t traffic_class(const uint8_t *ip) {
  return is_ipv4(ip) ? ip[IPV4_TOS] : load16(ip) >> 4;
}

static inline uint8_t hop_limit(const uint8_t *ip) {
  return ip[is_ipv4(ip) ? IPV4_TTL : IPV6_HOP_LIMIT];
}

static inline bool routers_may_fragment(const uint8_t *ip) {
  return is_ipv4(ip) && !(load16(ip + IPV4_FRAGMENT) & IPV4_DONT_FRAGMENT);
}

static inline size_t tcp_header_bytes(const uint8_t *tcp) {
  return (tcp[TCP_DATA_OFFSET] >> 4) * 4;
}
