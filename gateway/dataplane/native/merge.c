// Writes packets to a TUN device, joining the segments of a TCP stream or the datagrams of a UDP
// flow so that the kernel handles them as one. It trusts the checksum of a joined packet, so each
// segment's is verified here.
#include "checksum.h"
#include "frame.h"

#include <errno.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/uio.h>

enum { MAX_RUN_SEGMENTS = 128, MAX_RUN_DATAGRAMS = 64 };
// How many packets of other streams may lie between two segments that are joined.
enum { LOOKAHEAD_PACKETS = 16 };

typedef struct {
  const uint8_t *ip, *transport;
  int protocol;
  size_t header_bytes, payload_bytes;
} segment;

typedef struct {
  segment first, last;
  size_t length;
  int count;
  int rows[MAX_RUN_SEGMENTS];
} run;

// Fragments, IPv4 options and IPv6 extension headers are left alone.
static bool is_plain_ip(const uint8_t *ip, size_t length) {
  if (!holds_ip_header(ip, length)) return false;
  if (!is_ipv4(ip)) return load16(ip + IPV6_LENGTH) == length - IPV6_BYTES;
  return ip[0] == IPV4_PLAIN_START && load16(ip + IPV4_LENGTH) == length &&
         !(load16(ip + IPV4_FRAGMENT) & ~IPV4_DONT_FRAGMENT);
}

// 0 if the packet cannot be joined. A datagram that came without a checksum must not gain one.
static size_t transport_header_bytes(const uint8_t *header, size_t length, int protocol,
                                     joining level) {
  if (protocol == IPPROTO_TCP && length >= TCP_BYTES) {
    size_t bytes = tcp_header_bytes(header);
    return bytes >= TCP_BYTES && bytes <= length ? bytes : 0;
  }
  if (protocol != IPPROTO_UDP || level != JOIN_TCP_AND_UDP || length < UDP_BYTES) return 0;
  return load16(header + UDP_LENGTH) == length && load16(header + UDP_CHECKSUM) ? UDP_BYTES : 0;
}

static bool parse_segment(const write_batch *batch, int row, segment *out) {
  const uint8_t *ip = packet_at(batch, row);
  size_t length = batch->rows[row].length;
  if (!is_plain_ip(ip, length)) return false;
  size_t ip_bytes = ip_header_bytes(ip);
  int protocol = ip[is_ipv4(ip) ? IPV4_PROTOCOL : IPV6_NEXT_HEADER];
  size_t header_bytes = ip_bytes + transport_header_bytes(ip + ip_bytes, length - ip_bytes,
                                                          protocol, batch->may_join);
  *out = (segment){ip, ip + ip_bytes, protocol, header_bytes, length - header_bytes};
  return header_bytes > ip_bytes;
}

static uint32_t sum_pseudo_header(const segment *self, size_t transport_bytes) {
  return sum_header(source_address(self->ip), 2 * address_bytes(self->ip)) + self->protocol +
         transport_bytes;
}

static bool has_valid_checksums(const segment *self) {
  size_t bytes = self->header_bytes - ip_header_bytes(self->ip) + self->payload_bytes;
  if (is_ipv4(self->ip) && sum_header(self->ip, IPV4_BYTES) != 0xffff) return false;
  return fold(sum_pseudo_header(self, bytes) + sum_bytes(self->transport, bytes)) == 0xffff;
}

static bool is_same_stream(const segment *a, const segment *b) {
  return is_ipv4(a->ip) == is_ipv4(b->ip) && a->protocol == b->protocol &&
         memcmp(a->transport, b->transport, PORTS_BYTES) == 0 &&
         memcmp(source_address(a->ip), source_address(b->ip), 2 * address_bytes(a->ip)) == 0;
}

static bool ip_header_follows(const uint8_t *last, const uint8_t *next) {
  if (hop_limit(last) != hop_limit(next)) return false;
  if (!is_ipv4(last)) return load32(last) == load32(next);
  if (last[IPV4_TOS] != next[IPV4_TOS] || last[IPV4_FRAGMENT] != next[IPV4_FRAGMENT]) return false;
  // The id means nothing where DF is set (RFC 6864 §4.1).
  return !routers_may_fragment(last) ||
         load16(next + IPV4_ID) == (uint16_t)(load16(last + IPV4_ID) + 1);
}

static bool tcp_header_follows(const segment *last, const segment *next) {
  const uint8_t *a = last->transport, *b = next->transport;
  return load32(b + TCP_SEQUENCE) == (uint32_t)(load32(a + TCP_SEQUENCE) + last->payload_bytes) &&
         load32(a + TCP_ACKNOWLEDGMENT) == load32(b + TCP_ACKNOWLEDGMENT) &&
         a[TCP_DATA_OFFSET] == b[TCP_DATA_OFFSET] && a[TCP_FLAGS] == (b[TCP_FLAGS] & ~TCP_PSH) &&
         load16(a + TCP_WINDOW) == load16(b + TCP_WINDOW) &&
         memcmp(a + TCP_URGENT, b + TCP_URGENT, tcp_header_bytes(a) - TCP_URGENT) == 0;
}

// Only the last segment of a run may be short or carry PSH.
static bool is_open(const run *self) {
  if (self->last.payload_bytes != self->first.payload_bytes) return false;
  if (self->first.protocol == IPPROTO_UDP) return self->count < MAX_RUN_DATAGRAMS;
  return self->count < MAX_RUN_SEGMENTS && (self->last.transport[TCP_FLAGS] & ~TCP_ECE) == TCP_ACK;
}

static bool can_append(const run *self, const segment *next) {
  return next->payload_bytes > 0 && next->payload_bytes <= self->first.payload_bytes &&
         self->length + next->payload_bytes <= MAX_IP_LENGTH &&
         ip_header_follows(self->last.ip, next->ip) &&
         (next->protocol == IPPROTO_UDP || tcp_header_follows(&self->last, next)) &&
         has_valid_checksums(next) && (self->count > 1 || has_valid_checksums(&self->first));
}

// Stops at the first packet that is, or may be, of this stream and does not fit: order is kept.
static void extend_run(run *self, const write_batch *batch) {
  if (!parse_segment(batch, self->rows[0], &self->first)) return;
  self->last = self->first;
  self->length = self->first.header_bytes + self->first.payload_bytes;
  for (int row = self->rows[0] + 1; row < batch->count && is_open(self); row++) {
    segment next;
    if (row - self->rows[self->count - 1] > LOOKAHEAD_PACKETS) return;
    if (batch->rows[row].was_joined) continue;
    if (!parse_segment(batch, row, &next)) return;
    if (!is_same_stream(&self->first, &next)) continue;
    if (!can_append(self, &next)) return;
    self->rows[self->count++] = row;
    self->length += next.payload_bytes;
    self->last = next;
  }
}

static int write_parts(int fd, const struct iovec *parts, int count) {
  return writev(fd, parts, count) < 0 ? errno : 0;
}

static void write_single(const write_batch *batch, int row) {
  virtio_header virtio = {0};
  struct iovec parts[] = {{&virtio, sizeof virtio},
                          {packet_at(batch, row), batch->rows[row].length}};
  batch->rows[row].error = write_parts(batch->fd, parts, 2);
}

// Writes the headers of the joined packet to `ip`.
static virtio_header describe_run(const run *self, uint8_t *ip) {
  const segment *first = &self->first;
  size_t ip_bytes = ip_header_bytes(first->ip), transport_bytes = self->length - ip_bytes;
  virtio_header virtio = {
      .flags = VIRTIO_NET_HDR_F_NEEDS_CSUM,
      .gso_type = VIRTIO_NET_HDR_GSO_UDP_L4,
      .hdr_len = first->header_bytes,
      .gso_size = first->payload_bytes,
      .csum_start = ip_bytes,
      .csum_offset = UDP_CHECKSUM,
  };
  uint8_t *transport = ip + ip_bytes;
  memcpy(ip, first->ip, first->header_bytes);
  set_ip_length(ip, self->length);
  if (first->protocol == IPPROTO_TCP) {
    virtio.gso_type = is_ipv4(ip) ? VIRTIO_NET_HDR_GSO_TCPV4 : VIRTIO_NET_HDR_GSO_TCPV6;
    virtio.csum_offset = TCP_CHECKSUM;
    transport[TCP_FLAGS] = self->last.transport[TCP_FLAGS];
  } else {
    store16(transport + UDP_LENGTH, transport_bytes);
  }
  store16(transport + virtio.csum_offset, fold(sum_pseudo_header(first, transport_bytes)));
  return virtio;
}

// The packets stay as they are, so that they can be written singly if this fails.
static void write_run(const write_batch *batch, const run *self) {
  size_t header_bytes = self->first.header_bytes;
  uint8_t ip[IPV6_BYTES + TCP_MAX_BYTES];
  virtio_header virtio = describe_run(self, ip);
  struct iovec parts[2 + MAX_RUN_SEGMENTS];
  parts[0] = (struct iovec){&virtio, sizeof virtio};
  parts[1] = (struct iovec){ip, header_bytes};
  for (int index = 0; index < self->count; index++) {
    int row = self->rows[index];
    parts[2 + index] = (struct iovec){packet_at(batch, row) + header_bytes,
                                      batch->rows[row].length - header_bytes};
  }
  int error = write_parts(batch->fd, parts, 2 + self->count);
  for (int index = 0; index < self->count; index++) {
    batch->rows[self->rows[index]].error = error;
    batch->rows[self->rows[index]].was_joined = true;
  }
}

// writeTun(fd, arena, rows, count, joining): the number of packets that failed
napi_value write_tun(napi_env env, napi_callback_info info) {
  write_batch batch;
  if (!get_write_batch(env, info, &batch)) return NULL;
  for (int row = 0; row < batch.count; row++) {
    if (batch.rows[row].was_joined) continue;
    run joined;
    joined.count = 1;
    joined.rows[0] = row;
    if (batch.may_join) extend_run(&joined, &batch);
    if (joined.count > 1)
      write_run(&batch, &joined);
    else
      write_single(&batch, row);
  }
  return count_failures(env, &batch);
}
