// Reads sockets. Where the kernel hides the outer headers, they are rebuilt from ancillary data.
#include "checksum.h"
#include "frame.h"
#include "socket.h"

// Extension headers arrive as ancillary data, so this also bounds their total length.
enum { CONTROL_BYTES = 768 };
enum { HEADROOM_BYTES = CONTROL_BYTES + 64 };
// Not a multiple of the page size, or all messages would compete for the same cache lines.
enum { MESSAGE_STRIDE_BYTES = HEADROOM_BYTES + 65536 };
enum { MAX_EXTENSION_HEADERS = 8 };

typedef struct {
  uint8_t destination[16];
  int traffic_class, hop_limit, segment_bytes;
  uint32_t flow;
  int extension_count;
  struct cmsghdr *extensions[MAX_EXTENSION_HEADERS];
} ancillary;

static void read_ipv4_item(ancillary *self, struct cmsghdr *item) {
  const uint8_t *data = CMSG_DATA(item);
  if (item->cmsg_type == IP_TOS) self->traffic_class = *data;
  if (item->cmsg_type == IP_TTL) memcpy(&self->hop_limit, data, sizeof(int));
  if (item->cmsg_type == IP_PKTINFO)
    memcpy(self->destination, data + offsetof(struct in_pktinfo, ipi_addr), 4);
}

static bool read_ipv6_item(ancillary *self, struct cmsghdr *item) {
  const uint8_t *data = CMSG_DATA(item);
  int type = item->cmsg_type;
  if (type == IPV6_TCLASS) memcpy(&self->traffic_class, data, sizeof(int));
  if (type == IPV6_HOPLIMIT) memcpy(&self->hop_limit, data, sizeof(int));
  if (type == IPV6_FLOWINFO) self->flow = load32(data);
  if (type == IPV6_PKTINFO) memcpy(self->destination, data, 16);
  if (type != IPV6_HOPOPTS && type != IPV6_DSTOPTS && type != IPV6_RTHDR) return true;
  if (self->extension_count == MAX_EXTENSION_HEADERS) return false;
  self->extensions[self->extension_count++] = item;
  return true;
}

static bool read_ancillary(ancillary *self, struct msghdr *message) {
  for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
    if (item->cmsg_level == SOL_IP) read_ipv4_item(self, item);
    if (item->cmsg_level == SOL_IPV6 && !read_ipv6_item(self, item)) return false;
    if (item->cmsg_level == SOL_UDP && item->cmsg_type == UDP_GRO)
      memcpy(&self->segment_bytes, CMSG_DATA(item), sizeof(int));
  }
  return true;
}

// Each prepend_ function writes before `start` and returns the new start. The kernel has checked
// the UDP checksum, so the rebuilt header has none.
static uint8_t *prepend_udp(uint8_t *start, const uint8_t *end, uint16_t from, uint16_t to) {
  uint8_t *udp = start - UDP_BYTES;
  store16(udp, from);
  store16(udp + UDP_DESTINATION_PORT, to);
  store16(udp + UDP_LENGTH, end - udp);
  store16(udp + UDP_CHECKSUM, 0);
  return udp;
}

static uint8_t *prepend_ipv4(uint8_t *start, const socket_address *peer, const ancillary *about) {
  uint8_t *ip = memset(start - IPV4_BYTES, 0, IPV4_BYTES);
  ip[0] = IPV4_PLAIN_START;
  ip[IPV4_TOS] = about->traffic_class;
  ip[IPV4_TTL] = about->hop_limit;
  ip[IPV4_PROTOCOL] = IPPROTO_UDP;
  memcpy(ip + IPV4_SOURCE, &peer->v4.sin_addr, 4);
  memcpy(ip + IPV4_DESTINATION, about->destination, 4);
  return ip;
}

static int extension_protocol(int type) {
  if (type == IPV6_HOPOPTS) return IPPROTO_HOPOPTS;
  return type == IPV6_RTHDR ? IPPROTO_ROUTING : IPPROTO_DSTOPTS;
}

static uint8_t *prepend_ipv6(uint8_t *start, const socket_address *peer, const ancillary *about,
                             int next_header) {
  for (int index = about->extension_count - 1; index >= 0; index--) {
    struct cmsghdr *item = about->extensions[index];
    size_t length = item->cmsg_len - CMSG_LEN(0);
    start = memcpy(start - length, CMSG_DATA(item), length);
    start[0] = next_header;
    next_header = extension_protocol(item->cmsg_type);
  }
  uint8_t *ip = start - IPV6_BYTES;
  store32(ip, 6u << 28 | about->traffic_class << 20 | about->flow);
  ip[IPV6_NEXT_HEADER] = next_header;
  ip[IPV6_HOP_LIMIT] = about->hop_limit;
  memcpy(ip + IPV6_SOURCE, &peer->v6.sin6_addr, 16);
  memcpy(ip + IPV6_DESTINATION, about->destination, 16);
  return ip;
}

static frame_row make_frame(uint8_t *staging, struct mmsghdr *received, int protocol, int port) {
  struct msghdr *message = &received->msg_hdr;
  const socket_address *peer = message->msg_name;
  ancillary about = {0};
  if (message->msg_flags & (MSG_TRUNC | MSG_CTRUNC) || !read_ancillary(&about, message))
    return (frame_row){0};

  bool ipv4 = peer->any.sa_family == AF_INET, is_udp = protocol == IPPROTO_UDP;
  uint8_t *start = message->msg_iov->iov_base, *end = start + received->msg_len;
  if (is_udp) start = prepend_udp(start, end, ntohs(peer->v4.sin_port), port);
  // A raw IPv4 socket is the one kind that keeps its header.
  if (is_udp || !ipv4) {
    start = ipv4 ? prepend_ipv4(start, peer, &about) : prepend_ipv6(start, peer, &about, protocol);
    set_ip_length(start, end - start);
  }
  virtio_header virtio = {
      .gso_type = about.segment_bytes ? VIRTIO_NET_HDR_GSO_UDP_L4 : VIRTIO_NET_HDR_GSO_NONE,
      .gso_size = about.segment_bytes,
      .csum_start = ipv4 ? IPV4_BYTES : IPV6_BYTES,
      .csum_offset = UDP_CHECKSUM,
  };
  start = memcpy(start - sizeof virtio, &virtio, sizeof virtio);
  return measure_frame(staging, start - staging, end - start);
}

// receive(fd, staging, frames, limit, protocol, port): the number of frames
napi_value receive(napi_env env, napi_callback_info info) {
  napi_value args[6];
  read_batch batch;
  int32_t protocol, port;
  if (!get_arguments(env, info, 6, args) || !get_read_batch(env, args, &batch) ||
      !get_int(env, args[4], &protocol) || !get_int(env, args[5], &port))
    return NULL;
  if (!holds_range(batch.staging, 0, batch.limit * MESSAGE_STRIDE_BYTES)) {
    reject_range(env, "the staging buffer is too small for this many messages");
    return NULL;
  }

  struct mmsghdr messages[MAX_BATCH_FRAMES];
  struct iovec parts[MAX_BATCH_FRAMES];
  socket_address peers[MAX_BATCH_FRAMES];
  _Alignas(struct cmsghdr) uint8_t controls[MAX_BATCH_FRAMES][CONTROL_BYTES];
  for (int index = 0; index < batch.limit; index++) {
    uint8_t *place = batch.staging.data + index * MESSAGE_STRIDE_BYTES;
    parts[index] = (struct iovec){place + HEADROOM_BYTES, MAX_IP_LENGTH};
    messages[index].msg_hdr = (struct msghdr){
        .msg_name = &peers[index],
        .msg_namelen = sizeof *peers,
        .msg_iov = &parts[index],
        .msg_iovlen = 1,
        .msg_control = controls[index],
        .msg_controllen = CONTROL_BYTES,
    };
  }
  // A failure is the echo of an ICMP error. What is queued behind it causes another wake-up.
  int count = recvmmsg(batch.fd, messages, batch.limit, MSG_DONTWAIT, NULL);
  for (int index = 0; index < count; index++)
    batch.frames[index] = make_frame(batch.staging.data, &messages[index], protocol, port);
  return make_int(env, count < 0 ? 0 : count);
}
