// Socket addresses and options, for both families.
#pragma once

#include "addon.h"

#include <netinet/in.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/socket.h>

// Only in <linux/in6.h>, which clashes with <netinet/in.h>.
#ifndef IPV6_FLOWINFO
#define IPV6_FLOWINFO 11
#endif

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} socket_address;

// `address` has 4 or 16 bytes.
static inline socket_address make_address(const uint8_t *address, size_t length, uint16_t port) {
  socket_address result = {.v6 = {.sin6_family = AF_INET6, .sin6_port = htons(port)}};
  if (length == 4) {
    result.v4.sin_family = AF_INET;
    memcpy(&result.v4.sin_addr, address, 4);
  } else {
    memcpy(&result.v6.sin6_addr, address, 16);
  }
  return result;
}

static inline napi_value make_address_bytes(napi_env env, const socket_address *address) {
  return address->any.sa_family == AF_INET ? make_bytes(env, &address->v4.sin_addr, 4)
                                           : make_bytes(env, &address->v6.sin6_addr, 16);
}

static inline bool set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

// Takes an IP_PMTUDISC_ value, which IPv6 numbers alike.
static inline bool set_fragmentation(int fd, bool ipv4, int mode) {
  return ipv4 ? set_option(fd, SOL_IP, IP_MTU_DISCOVER, mode)
              : set_option(fd, SOL_IPV6, IPV6_MTU_DISCOVER, mode);
}

// A local and a remote address of one family.
bool get_address_pair(napi_env env, const napi_value args[2], byte_array *local,
                      byte_array *remote);

// The MTU of a route or of its device, whichever is less, or 0 if there is no route.
int find_route_mtu(const socket_address *from, const socket_address *to, int mark);
