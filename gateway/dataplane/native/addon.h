// What every file of the packet-io addon shares: its exports, and how calls return and fail.
#pragma once

#include "arguments.h"

#define EXPORTED_FUNCTIONS(F)                                                                      \
  F(watch, "watch")                                                                                \
  F(unwatch, "unwatch")                                                                            \
  F(open_tun, "openTun")                                                                           \
  F(has_tun_queues, "hasTunQueues")                                                                \
  F(detach_tun_queue, "detachTunQueue")                                                            \
  F(set_tun_offloads, "setTunOffloads")                                                            \
  F(set_carrier, "setCarrier")                                                                     \
  F(read_tun, "readTun")                                                                           \
  F(write_tun, "writeTun")                                                                         \
  F(copy_segments, "copySegments")                                                                 \
  F(open_udp, "openUdp")                                                                           \
  F(open_esp_beside, "openEspBeside")                                                              \
  F(steer_udp, "steerUdp")                                                                         \
  F(steer_raw, "steerRaw")                                                                         \
  F(open_raw, "openRaw")                                                                           \
  F(enable_udp_gro, "enableUdpGro")                                                                \
  F(has_udp_segmentation, "hasUdpSegmentation")                                                    \
  F(count_socket_drops, "countSocketDrops")                                                        \
  F(open_icmpv6, "openIcmpv6")                                                                     \
  F(open_netlink, "openNetlink")                                                                   \
  F(probe_route, "probeRoute")                                                                     \
  F(receive, "receive")                                                                            \
  F(read_size_errors, "readSizeErrors")                                                            \
  F(send_udp, "sendUdp")                                                                           \
  F(send_unix_datagram, "sendUnixDatagram")                                                        \
  F(send_raw, "sendRaw")                                                                           \
  F(send_datagram, "sendDatagram")

#define DECLARE_FUNCTION(function, name) napi_value function(napi_env env, napi_callback_info info);
EXPORTED_FUNCTIONS(DECLARE_FUNCTION)

napi_value make_int(napi_env env, int64_t value);
napi_value make_bool(napi_env env, bool value);
napi_value make_bytes(napi_env env, const void *data, size_t length);

// Throws errno as Node does, with `code` and `syscall`, and closes `fd` unless it is negative.
napi_value throw_errno(napi_env env, const char *syscall, int fd);
bool reject_range(napi_env env, const char *problem);

// For calls that take only numbers, and at most four.
bool get_int_arguments(napi_env env, napi_callback_info info, size_t count, int32_t *values);
