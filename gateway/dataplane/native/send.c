// Sends whole IP packets. For a UDP socket the headers become ancillary data, and a run of packets
// with the same headers and size becomes one message that the kernel cuts (UDP_SEGMENT).
#include "batch.h"
#include "headers.h"
#include "socket.h"

#include <errno.h>

enum { MAX_RUN_SEGMENTS = 64, MAX_RUN_BYTES = MAX_IP_LENGTH - IPV6_BYTES - UDP_BYTES };
enum { CONTROL_BYTES = CMSG_SPACE(sizeof(struct in6_pktinfo)) + 3 * CMSG_SPACE(sizeof(int)) };
// An ICMP error about any peer fails the next send once, whatever its destination.
enum { SEND_ATTEMPTS = 3 };

typedef struct {
  socket_address destination;
  _Alignas(struct cmsghdr) uint8_t control[CONTROL_BYTES];
} envelope;

// Messages waiting for one sendmmsg. Part i is of row i.
typedef struct {
  const write_batch *batch;
  int count;
  struct mmsghdr messages[MAX_BATCH_PACKETS];
  envelope envelopes[MAX_BATCH_PACKETS];
  struct iovec parts[MAX_BATCH_PACKETS];
} mailbag;

static void add_control(struct msghdr *message, int level, int type, const void *data,
                        size_t length) {
  struct cmsghdr *item = (void *)((uint8_t *)message->msg_control + message->msg_controllen);
  memset(item, 0, CMSG_SPACE(length));
  item->cmsg_len = CMSG_LEN(length);
  item->cmsg_level = level;
  item->cmsg_type = type;
  memcpy(CMSG_DATA(item), data, length);
  message->msg_controllen += CMSG_SPACE(length);
}

static void address_message(struct msghdr *message, envelope *cover, const uint8_t *source,
                            socket_address destination) {
  cover->destination = destination;
  *message = (struct msghdr){.msg_name = &cover->destination,
                             .msg_namelen = sizeof destination,
                             .msg_control = cover->control};
  if (destination.any.sa_family == AF_INET) {
    struct in_pktinfo from = {0};
    memcpy(&from.ipi_spec_dst, source, 4);
    add_control(message, SOL_IP, IP_PKTINFO, &from, sizeof from);
  } else {
    struct in6_pktinfo from = {0};
    memcpy(&from.ipi6_addr, source, 16);
    add_control(message, SOL_IPV6, IPV6_PKTINFO, &from, sizeof from);
  }
}

// Adds a message of `count` rows, each less its first `skipped` bytes.
static struct msghdr *add_message(mailbag *bag, int first, int count, size_t skipped, int port) {
  const uint8_t *ip = packet_at(bag->batch, first), *source = source_address(ip);
  struct msghdr *message = &bag->messages[bag->count].msg_hdr;
  address_message(message, &bag->envelopes[bag->count++], source,
                  make_address(source + address_bytes(ip), address_bytes(ip), port));
  for (int row = first; row < first + count; row++) {
    bag->parts[row].iov_base = packet_at(bag->batch, row) + skipped;
    bag->parts[row].iov_len = bag->batch->rows[row].length - skipped;
    bag->batch->rows[row].was_joined = count > 1;
  }
  message->msg_iov = &bag->parts[first];
  message->msg_iovlen = count;
  return message;
}

// Returns how many of the first messages went out, or 0 with errno set.
static int send_some(int fd, struct mmsghdr *messages, int count) {
  for (int attempt = 0; attempt < SEND_ATTEMPTS; attempt++) {
    int sent = sendmmsg(fd, messages, count, MSG_DONTWAIT);
    if (sent > 0) return sent;
    if (errno == EAGAIN || errno == ENOBUFS) break;
  }
  return 0;
}

static void send_all(mailbag *bag) {
  for (int done = 0; done < bag->count;) {
    int sent = send_some(bag->batch->fd, bag->messages + done, bag->count - done);
    done += sent;
    if (sent > 0) continue;
    const struct msghdr *failed = &bag->messages[done++].msg_hdr;
    packet_row *rows = bag->batch->rows + (failed->msg_iov - bag->parts);
    for (size_t index = 0; index < failed->msg_iovlen; index++)
      rows[index].error = errno;
  }
  bag->count = 0;
}

static bool holds_headers(const write_batch *batch, int row, size_t transport_bytes) {
  const uint8_t *ip = packet_at(batch, row);
  size_t length = batch->rows[row].length;
  return holds_ip_header(ip, length) && ip_header_bytes(ip) + transport_bytes <= length;
}

static bool has_same_envelope(const uint8_t *a, const uint8_t *b) {
  return a[0] == b[0] && traffic_class(a) == traffic_class(b) && hop_limit(a) == hop_limit(b) &&
         routers_may_fragment(a) == routers_may_fragment(b) &&
         memcmp(source_address(a), source_address(b), 2 * address_bytes(a)) == 0 &&
         memcmp(a + ip_header_bytes(a), b + ip_header_bytes(b), PORTS_BYTES) == 0;
}

// Only the last datagram of a run may be shorter than the first.
static int measure_run(const write_batch *batch, int first, int header_bytes) {
  int full_length = batch->rows[first].length, total = full_length - header_bytes, count = 1;
  for (int row = first + 1; row < batch->count && count < MAX_RUN_SEGMENTS; row++, count++) {
    int length = batch->rows[row].length;
    total += length - header_bytes;
    if (batch->rows[row - 1].length < full_length || length > full_length ||
        length <= header_bytes || total > MAX_RUN_BYTES ||
        !has_same_envelope(packet_at(batch, first), packet_at(batch, row)))
      break;
  }
  return count;
}

// Returns how many rows the message took.
static int add_udp_message(mailbag *bag, int first) {
  const uint8_t *ip = packet_at(bag->batch, first), *udp = ip + ip_header_bytes(ip);
  int header_bytes = ip_header_bytes(ip) + UDP_BYTES;
  int count = bag->batch->may_join ? measure_run(bag->batch, first, header_bytes) : 1;
  struct msghdr *message =
      add_message(bag, first, count, header_bytes, load16(udp + UDP_DESTINATION_PORT));

  bool ipv4 = is_ipv4(ip);
  int level = ipv4 ? SOL_IP : SOL_IPV6, tos = traffic_class(ip), ttl = hop_limit(ip);
  if (tos != 0) add_control(message, level, ipv4 ? IP_TOS : IPV6_TCLASS, &tos, sizeof tos);
  add_control(message, level, ipv4 ? IP_TTL : IPV6_HOPLIMIT, &ttl, sizeof ttl);
  uint16_t segment_bytes = message->msg_iov->iov_len;
  if (count > 1) add_control(message, SOL_UDP, UDP_SEGMENT, &segment_bytes, sizeof segment_bytes);
  return count;
}

// DF has no ancillary item. INTERFACE is like the socket's usual PROBE, but leaves DF clear.
static void send_with_df(mailbag *bag, bool clears_df) {
  if (clears_df) set_fragmentation(bag->batch->fd, true, IP_PMTUDISC_INTERFACE);
  send_all(bag);
  if (clears_df) set_fragmentation(bag->batch->fd, true, IP_PMTUDISC_PROBE);
}

// sendUdp(fd, arena, rows, count, mayJoin): the number of packets that failed
napi_value send_udp(napi_env env, napi_callback_info info) {
  write_batch batch;
  if (!get_write_batch(env, info, &batch)) return NULL;
  mailbag bag;
  bag.batch = &batch;
  bag.count = 0;
  bool clears_df = false;
  for (int row = 0; row < batch.count;) {
    if (!holds_headers(&batch, row, UDP_BYTES)) {
      batch.rows[row++].error = EINVAL;
      continue;
    }
    if (routers_may_fragment(packet_at(&batch, row)) != clears_df) {
      send_with_df(&bag, clears_df);
      clears_df = !clears_df;
    }
    row += add_udp_message(&bag, row);
  }
  send_with_df(&bag, clears_df);
  return count_failures(env, &batch);
}

// sendRaw(fd, arena, rows, count, mayJoin): likewise, though nothing can be joined
napi_value send_raw(napi_env env, napi_callback_info info) {
  write_batch batch;
  if (!get_write_batch(env, info, &batch)) return NULL;
  mailbag bag;
  bag.batch = &batch;
  bag.count = 0;
  for (int row = 0; row < batch.count; row++) {
    if (holds_headers(&batch, row, 0))
      add_message(&bag, row, 1, 0, 0);
    else
      batch.rows[row].error = EINVAL;
  }
  send_all(&bag);
  return count_failures(env, &batch);
}

// sendDatagram(fd, payload, local, remote, port, isProbe): whether it went out. Only a probe is
// never fragmented.
napi_value send_datagram(napi_env env, napi_callback_info info) {
  napi_value args[6];
  int32_t fd, port, is_probe;
  byte_array payload, local, remote;
  if (!get_arguments(env, info, 6, args) || !get_int(env, args[0], &fd) ||
      !get_bytes(env, args[1], &payload) || !get_address_pair(env, args + 2, &local, &remote) ||
      !get_int(env, args[4], &port) || !get_int(env, args[5], &is_probe))
    return NULL;
  envelope cover;
  struct mmsghdr message;
  struct iovec part = {payload.data, payload.length};
  address_message(&message.msg_hdr, &cover, local.data,
                  make_address(remote.data, remote.length, port));
  message.msg_hdr.msg_iov = &part;
  message.msg_hdr.msg_iovlen = 1;

  if (!is_probe) set_fragmentation(fd, remote.length == 4, IP_PMTUDISC_DONT);
  int sent = send_some(fd, &message, 1);
  set_fragmentation(fd, remote.length == 4, IP_PMTUDISC_PROBE);
  return make_bool(env, sent == 1);
}
