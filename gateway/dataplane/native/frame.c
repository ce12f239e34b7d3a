// Cuts frames into packets, completing their checksums during the copy.
#include "frame.h"

#include "checksum.h"

#include <string.h>

typedef struct {
  const uint8_t *ip;
  size_t length;
  bool needs_checksum, is_tcp;
  size_t transport, checksum_at;
  size_t header_bytes; // repeated in each segment; 0 if the frame is one plain packet
  size_t segment_payload, segments;
  uint32_t ip_sum, transport_sum; // of the repeated headers; IPv4's less its checksum
} frame;

static bool parse_segmentation(frame *self, const virtio_header *virtio) {
  int type = virtio->gso_type & ~VIRTIO_NET_HDR_GSO_ECN;
  if (!holds_ip_header(self->ip, self->length) || self->transport < ip_header_bytes(self->ip) ||
      (is_ipv4(self->ip) && self->length > MAX_IP_LENGTH) || virtio->gso_size == 0)
    return false;

  self->is_tcp = type == (is_ipv4(self->ip) ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6);
  size_t transport_bytes = UDP_BYTES;
  if (self->is_tcp) {
    if (!self->needs_checksum || self->transport + TCP_BYTES > self->length) return false;
    transport_bytes = tcp_header_bytes(self->ip + self->transport);
    if (transport_bytes < TCP_BYTES || virtio->csum_offset != TCP_CHECKSUM) return false;
  } else if (type != VIRTIO_NET_HDR_GSO_UDP_L4 || virtio->csum_offset != UDP_CHECKSUM) {
    return false;
  }
  // Not virtio's hdr_len, which is only a hint and on forwarded packets often includes payload.
  self->header_bytes = self->transport + transport_bytes;
  if (self->header_bytes >= self->length) return false;
  self->segment_payload = virtio->gso_size;
  self->segments = (self->length - self->header_bytes - 1) / self->segment_payload + 1;
  self->ip_sum =
      sum_header(self->ip, ip_header_bytes(self->ip)) + (uint16_t)~load16(self->ip + IPV4_CHECKSUM);
  self->transport_sum = sum_header(self->ip + self->transport, transport_bytes);
  return true;
}

static bool parse_frame(frame *self, const uint8_t *bytes, size_t length) {
  virtio_header virtio;
  if (length <= sizeof virtio || length > MAX_FRAME_BYTES) return false;
  memcpy(&virtio, bytes, sizeof virtio);
  *self = (frame){
      .ip = bytes + sizeof virtio,
      .length = length - sizeof virtio,
      .needs_checksum = virtio.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM,
      .transport = virtio.csum_start,
      .checksum_at = virtio.csum_start + virtio.csum_offset,
      .segment_payload = length - sizeof virtio,
      .segments = 1,
  };
  if (self->needs_checksum && self->checksum_at + 2 > self->length) return false;
  return virtio.gso_type == VIRTIO_NET_HDR_GSO_NONE || parse_segmentation(self, &virtio);
}

static size_t segment_bytes(const frame *self, size_t index) {
  size_t rest = self->length - self->header_bytes - index * self->segment_payload;
  return self->header_bytes + (rest < self->segment_payload ? rest : self->segment_payload);
}

frame_row measure_frame(const uint8_t *staging, size_t start, size_t length) {
  frame parsed;
  if (!parse_frame(&parsed, staging + start, length)) return (frame_row){start, length, 0, 0};
  return (frame_row){start, length, parsed.segments, segment_bytes(&parsed, 0)};
}

// The checksum field of a packet that needs one already holds the sum of the pseudo-header.
static void copy_whole(const frame *self, uint8_t *to) {
  size_t unsummed = self->needs_checksum ? self->transport : self->length;
  memcpy(to, self->ip, unsummed);
  if (!self->needs_checksum) return;
  uint32_t sum = copy_and_sum(to + unsummed, self->ip + unsummed, self->length - unsummed);
  store16(to + self->checksum_at, transport_checksum(sum));
}

// Writes a word of a segment's headers, and returns what that adds to their sum (RFC 1624 §3). It
// reads the frame, since a load from the segment would have to wait for the copy.
static uint32_t replace_word(const frame *self, uint8_t *to, size_t at, uint16_t value) {
  store16(to + at, value);
  return value + (uint16_t)~load16(self->ip + at);
}

static void adjust_ip(const frame *self, size_t index, uint8_t *to, size_t length) {
  if (!is_ipv4(self->ip)) {
    store16(to + IPV6_LENGTH, length - IPV6_BYTES);
    return;
  }
  uint32_t sum = self->ip_sum + replace_word(self, to, IPV4_LENGTH, length) +
                 replace_word(self, to, IPV4_ID, load16(self->ip + IPV4_ID) + index);
  store16(to + IPV4_CHECKSUM, ~fold(sum));
}

static uint32_t adjust_tcp(const frame *self, size_t index, uint8_t *to) {
  size_t sequence_at = self->transport + TCP_SEQUENCE, flags_at = self->transport + TCP_DATA_OFFSET;
  uint32_t sequence = load32(self->ip + sequence_at) + index * self->segment_payload;
  uint16_t flags = load16(self->ip + flags_at);
  if (index > 0) flags &= ~TCP_CWR;
  if (index + 1 < self->segments) flags &= ~(TCP_FIN | TCP_PSH);
  return replace_word(self, to, sequence_at, sequence >> 16) +
         replace_word(self, to, sequence_at + 2, sequence) +
         replace_word(self, to, flags_at, flags);
}

static void copy_segment(const frame *self, size_t index, uint8_t *to) {
  size_t length = segment_bytes(self, index), headers = self->header_bytes;
  memcpy(to, self->ip, headers);
  adjust_ip(self, index, to, length);
  uint32_t sum = self->transport_sum;
  if (self->is_tcp)
    sum += adjust_tcp(self, index, to);
  else
    sum += replace_word(self, to, self->transport + UDP_LENGTH, length - self->transport);

  const uint8_t *payload = self->ip + headers + index * self->segment_payload;
  if (!self->needs_checksum) {
    memcpy(to + headers, payload, length - headers);
    return;
  }
  sum += copy_and_sum(to + headers, payload, length - headers);
  // The pseudo-header was summed with the length of the whole frame: take the excess out.
  sum += (uint16_t)~fold(self->length - length);
  store16(to + self->checksum_at, transport_checksum(sum));
}

static bool is_same_frame(const frame *parsed, const uint8_t *bytes, size_t length) {
  return parsed->ip == bytes + sizeof(virtio_header) &&
         parsed->length + sizeof(virtio_header) == length;
}

// `parsed` is the frame of the row before, which is mostly this row's too.
static bool copy_row(byte_array staging, byte_array arena, segment_row *row, frame *parsed) {
  if (!holds_range(staging, row->frame_start, row->frame_length) ||
      !holds_range(arena, row->start, row->length))
    return false;
  const uint8_t *bytes = staging.data + row->frame_start;
  if (!is_same_frame(parsed, bytes, row->frame_length) &&
      !parse_frame(parsed, bytes, row->frame_length))
    return false;
  if ((size_t)row->index >= parsed->segments) return false;
  size_t length = segment_bytes(parsed, row->index);
  if (length > (size_t)row->length) return false;
  row->length = length;
  if (parsed->header_bytes == 0)
    copy_whole(parsed, arena.data + row->start);
  else
    copy_segment(parsed, row->index, arena.data + row->start);
  return true;
}

// copySegments(staging, arena, rows, count)
napi_value copy_segments(napi_env env, napi_callback_info info) {
  napi_value args[4];
  byte_array staging, arena;
  void *rows;
  int32_t count;
  if (!get_arguments(env, info, 4, args) || !get_bytes(env, args[0], &staging) ||
      !get_bytes(env, args[1], &arena) ||
      !get_rows(env, args + 2, arena, sizeof(segment_row), MAX_BATCH_PACKETS, &rows, &count) ||
      !are_apart(env, staging, arena) ||
      !are_apart(env, staging, (byte_array){rows, count * sizeof(segment_row)}))
    return NULL;
  frame parsed = {0};
  for (int index = 0; index < count; index++) {
    if (copy_row(staging, arena, (segment_row *)rows + index, &parsed)) continue;
    reject_range(env, "a segment does not exist, or does not fit its place");
    break;
  }
  return NULL;
}
