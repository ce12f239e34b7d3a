#include "checksum.h"

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

enum { LANES = 8 };
typedef uint32_t vector __attribute__((vector_size(LANES * sizeof(uint32_t))));

// Adds in the CPU's byte order and swaps once at the end (RFC 1071 §2). A packet is too short to
// overflow the sum of all lanes.
static inline __attribute__((always_inline)) uint32_t sum_words(uint8_t *to, const uint8_t *from,
                                                                size_t length, bool copies) {
  vector whole = {0}, high = {0}, block;
  size_t at = 0;
  for (; at + sizeof block <= length; at += sizeof block) {
    memcpy(&block, from + at, sizeof block);
    if (copies) memcpy(to + at, &block, sizeof block);
    whole += block;
    high += block >> 16;
  }
  if (copies) memcpy(to + at, from + at, length - at);

  // `whole` wraps around, but without the high halves it is the exact sum of the low ones.
  vector halves = whole - (high << 16) + high;
  uint32_t of_lanes = 0;
  for (int lane = 0; lane < LANES; lane++)
    of_lanes += halves[lane];
  uint64_t sum = of_lanes;
  for (uint32_t word; at + sizeof word <= length; at += sizeof word) {
    memcpy(&word, from + at, sizeof word);
    sum += word;
  }
  for (; at < length; at++)
    sum += htons(at % 2 ? from[at] : from[at] << 8);
  return ntohs(fold(sum));
}

WIDEST_VECTORS static uint32_t sum_only(const uint8_t *bytes, size_t length) {
  return sum_words(NULL, bytes, length, false);
}

WIDEST_VECTORS static uint32_t sum_copying(uint8_t *to, const uint8_t *from, size_t length) {
  return sum_words(to, from, length, true);
}

// The clones stay static, since the compiler would export them from the addon.
uint32_t sum_bytes(const uint8_t *bytes, size_t length) {
  return sum_only(bytes, length);
}

uint32_t copy_and_sum(uint8_t *to, const uint8_t *from, size_t length) {
  return sum_copying(to, from, length);
}

void set_ip_length(uint8_t *ip, size_t packet_bytes) {
  if (!is_ipv4(ip)) {
    store16(ip + IPV6_LENGTH, packet_bytes - IPV6_BYTES);
    return;
  }
  // Summed before the stores, since a load that spans a recent, narrower store has to wait for it.
  uint32_t sum = sum_header(ip, ip_header_bytes(ip)) + packet_bytes;
  sum += (uint16_t)~load16(ip + IPV4_LENGTH) + (uint16_t)~load16(ip + IPV4_CHECKSUM);
  store16(ip + IPV4_LENGTH, packet_bytes);
  store16(ip + IPV4_CHECKSUM, ~fold(sum));
}
