// Opens sockets, and asks the kernel about them and about routes.
#include "socket.h"

#include <linux/filter.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/icmp6.h>
#include <unistd.h>

enum { BUFFER_BYTES = 4 << 20 };

static const int IPV4_REPORTS[] = {IP_RECVERR, IP_PKTINFO, IP_RECVTOS, IP_RECVTTL, 0};
static const int IPV6_REPORTS[] = {IPV6_RECVERR,    IPV6_RECVPKTINFO, IPV6_RECVHOPLIMIT,
                                   IPV6_RECVTCLASS, IPV6_FLOWINFO,    0};
static const int IPV6_HEADER_REPORTS[] = {IPV6_RECVHOPOPTS, IPV6_RECVDSTOPTS, IPV6_RECVRTHDR, 0};

static bool enable_all(int fd, int level, const int *options) {
  while (*options && set_option(fd, level, *options, 1))
    options++;
  return *options == 0;
}

// In a user namespace the forcing option is refused, and the plain one gives what sysctls allow.
static void enlarge_buffer(int fd, int forcing_option, int plain_option) {
  if (!set_option(fd, SOL_SOCKET, forcing_option, BUFFER_BYTES))
    set_option(fd, SOL_SOCKET, plain_option, BUFFER_BYTES);
}

// Like the next, throws and returns -1 on failure.
static int open_marked(napi_env env, bool ipv4, int type, int protocol, int mark) {
  int fd = socket(ipv4 ? AF_INET : AF_INET6, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
  if (fd >= 0 && (mark == 0 || set_option(fd, SOL_SOCKET, SO_MARK, mark))) return fd;
  throw_errno(env, fd < 0 ? "socket" : "SO_MARK", fd);
  return -1;
}

// PROBE keeps the kernel from obeying unverified ICMP errors and from fragmenting for us.
static int open_for_packets(napi_env env, bool ipv4, int type, int protocol, int mark) {
  int fd = open_marked(env, ipv4, type, protocol, mark);
  if (fd < 0) return -1;
  enlarge_buffer(fd, SO_RCVBUFFORCE, SO_RCVBUF);
  enlarge_buffer(fd, SO_SNDBUFFORCE, SO_SNDBUF);
  if (set_fragmentation(fd, ipv4, IP_PMTUDISC_PROBE) &&
      (ipv4 ? enable_all(fd, SOL_IP, IPV4_REPORTS) : enable_all(fd, SOL_IPV6, IPV6_REPORTS)))
    return fd;
  throw_errno(env, "setsockopt", fd);
  return -1;
}

static int open_bound(napi_env env, int family, int port, int mark, bool is_shared) {
  bool ipv4 = family == 4;
  int fd = open_for_packets(env, ipv4, SOCK_DGRAM, IPPROTO_UDP, mark);
  if (fd < 0) return -1;
  socket_address any = make_address(in6addr_any.s6_addr, ipv4 ? 4 : 16, port);
  bool is_set = (ipv4 || set_option(fd, SOL_IPV6, IPV6_V6ONLY, 1)) &&
                (!is_shared || set_option(fd, SOL_SOCKET, SO_REUSEPORT, 1));
  if (is_set && bind(fd, &any.any, sizeof any) == 0) return fd;
  throw_errno(env, is_set ? "bind" : "setsockopt", fd);
  return -1;
}

// openUdp(family, port, mark): fd
napi_value open_udp(napi_env env, napi_callback_info info) {
  int32_t args[3];
  if (!get_int_arguments(env, info, 3, args)) return NULL;
  int fd = open_bound(env, args[0], args[1], args[2], false);
  return fd < 0 ? NULL : make_int(env, fd);
}

// openEspBeside(fd, family, port, mark): fd. The first socket took the port alone, so no other
// program has it.
napi_value open_esp_beside(napi_env env, napi_callback_info info) {
  int32_t args[4];
  if (!get_int_arguments(env, info, 4, args)) return NULL;
  if (!set_option(args[0], SOL_SOCKET, SO_REUSEPORT, 1)) return throw_errno(env, "setsockopt", -1);
  int fd = open_bound(env, args[1], args[2], args[3], true);
  return fd < 0 ? NULL : make_int(env, fd);
}

// Leaves a number below `shares` in A, by the last word of the source address. Unlike an SPI, that
// outlasts a rekey and is the same for all segments of a merged datagram.
#define SHARE_OF_SOURCE(family, shares)                                                            \
  BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_NET_OFF + ((family) == 4 ? 12 : 20)),                     \
      BPF_STMT(BPF_ALU | BPF_MUL | BPF_K, 0x9e3779b1), BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, 16),    \
      BPF_STMT(BPF_ALU | BPF_MUL | BPF_K, shares), BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, 16)

static napi_value attach_program(napi_env env, int fd, int option, struct sock_filter *steps,
                                 size_t bytes) {
  struct sock_fprog program = {bytes / sizeof *steps, steps};
  if (setsockopt(fd, SOL_SOCKET, option, &program, sizeof program) == 0) return NULL;
  return throw_errno(env, "setsockopt", -1);
}

// steerUdp(fd, family, shares, further). A port's sockets are numbered as they were opened. Socket
// 0 gets the datagrams whose first word is zero or missing, socket 1 the first share of the rest,
// and those from `further` on the other shares.
napi_value steer_udp(napi_env env, napi_callback_info info) {
  int32_t args[4];
  if (!get_int_arguments(env, info, 4, args)) return NULL;
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 0, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, 0),
      SHARE_OF_SOURCE(args[1], args[2]),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 0, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, 1),
      BPF_STMT(BPF_ALU | BPF_ADD | BPF_K, (uint32_t)args[3] - 1),
      BPF_STMT(BPF_RET | BPF_A, 0),
  };
  return attach_program(env, args[0], SO_ATTACH_REUSEPORT_CBPF, steps, sizeof steps);
}

// steerRaw(fd, family, shares, share). Every raw socket sees every packet, and keeps its share.
napi_value steer_raw(napi_env env, napi_callback_info info) {
  int32_t args[4];
  if (!get_int_arguments(env, info, 4, args)) return NULL;
  struct sock_filter steps[] = {
      SHARE_OF_SOURCE(args[1], args[2]),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, args[3], 1, 0),
      BPF_STMT(BPF_RET | BPF_K, 0),
      BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
  };
  return attach_program(env, args[0], SO_ATTACH_FILTER, steps, sizeof steps);
}

static bool drop_all_input(int fd) {
  struct sock_filter drop = BPF_STMT(BPF_RET | BPF_K, 0);
  struct sock_fprog program = {1, &drop};
  return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}

// openRaw(family, protocol, mark, isDeaf): fd. Only protocol 255 sends with the header included.
napi_value open_raw(napi_env env, napi_callback_info info) {
  int32_t args[4];
  if (!get_int_arguments(env, info, 4, args)) return NULL;
  bool ipv4 = args[0] == 4, is_deaf = args[3];
  // Nobody reads a deaf socket unless it sends, so it must not collect ICMP errors either.
  int fd = is_deaf && args[1] != IPPROTO_RAW
               ? open_marked(env, ipv4, SOCK_RAW, args[1], args[2])
               : open_for_packets(env, ipv4, SOCK_RAW, args[1], args[2]);
  if (fd < 0) return NULL;
  bool is_set =
      is_deaf ? drop_all_input(fd) : ipv4 || enable_all(fd, SOL_IPV6, IPV6_HEADER_REPORTS);
  return is_set ? make_int(env, fd) : throw_errno(env, "setsockopt", fd);
}

// openIcmpv6(type): fd that receives the ICMPv6 messages of one type
napi_value open_icmpv6(napi_env env, napi_callback_info info) {
  int32_t type;
  if (!get_int_arguments(env, info, 1, &type)) return NULL;
  int fd = open_for_packets(env, false, SOCK_RAW, IPPROTO_ICMPV6, 0);
  if (fd < 0) return NULL;
  struct icmp6_filter filter;
  ICMP6_FILTER_SETBLOCKALL(&filter);
  ICMP6_FILTER_SETPASS((uint8_t)type, &filter);
  if (setsockopt(fd, SOL_ICMPV6, ICMP6_FILTER, &filter, sizeof filter) < 0)
    return throw_errno(env, "setsockopt", fd);
  return make_int(env, fd);
}

// openNetlink(protocol, groups): fd that hears the kernel's notices to those groups
napi_value open_netlink(napi_env env, napi_callback_info info) {
  int32_t args[2];
  if (!get_int_arguments(env, info, 2, args)) return NULL;
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, args[0]);
  if (fd < 0) return throw_errno(env, "socket", -1);
  struct sockaddr_nl groups = {.nl_family = AF_NETLINK, .nl_groups = args[1]};
  if (bind(fd, (struct sockaddr *)&groups, sizeof groups) < 0) return throw_errno(env, "bind", fd);
  return make_int(env, fd);
}

// enableUdpGro(fd): whether the kernel agreed
napi_value enable_udp_gro(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  return make_bool(env, set_option(fd, SOL_UDP, UDP_GRO, 1));
}

// hasUdpSegmentation(fd). A kernel without it would ignore the request and send one huge datagram.
napi_value has_udp_segmentation(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  return make_bool(env, set_option(fd, SOL_UDP, UDP_SEGMENT, 0));
}

// countSocketDrops(fd): the kernel's running count, modulo 2^32
napi_value count_socket_drops(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  uint32_t memory[SK_MEMINFO_VARS] = {0};
  getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory});
  return make_int(env, memory[SK_MEMINFO_DROPS]);
}

bool get_address_pair(napi_env env, const napi_value args[2], byte_array *local,
                      byte_array *remote) {
  if (!get_bytes(env, args[0], local) || !get_bytes(env, args[1], remote)) return false;
  return (local->length == remote->length && (local->length == 4 || local->length == 16)) ||
         reject_range(env, "expected two addresses of 4 bytes, or two of 16");
}

// probeRoute(local, remote, port, mark): { source, mtu }, or undefined. Sends nothing.
napi_value probe_route(napi_env env, napi_callback_info info) {
  napi_value args[4], route;
  byte_array local, remote;
  int32_t port, mark;
  if (!get_arguments(env, info, 4, args) || !get_address_pair(env, args, &local, &remote) ||
      !get_int(env, args[2], &port) || !get_int(env, args[3], &mark))
    return NULL;
  bool ipv4 = remote.length == 4;
  int fd = open_marked(env, ipv4, SOCK_DGRAM, IPPROTO_UDP, mark);
  if (fd < 0) return NULL;

  socket_address from = make_address(local.data, local.length, 0);
  socket_address to = make_address(remote.data, remote.length, port);
  bool is_found = bind(fd, &from.any, sizeof from) == 0 && connect(fd, &to.any, sizeof to) == 0 &&
                  getsockname(fd, &from.any, &(socklen_t){sizeof from}) == 0;
  close(fd);
  int mtu = is_found ? find_route_mtu(&from, &to, mark) : 0;
  if (mtu == 0 || napi_create_object(env, &route) != napi_ok) return NULL;
  napi_set_named_property(env, route, "source", make_address_bytes(env, &from));
  napi_set_named_property(env, route, "mtu", make_int(env, mtu));
  return route;
}
