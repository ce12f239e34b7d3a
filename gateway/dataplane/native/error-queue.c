// Drains a socket's error queue, and keeps the errors that report an MTU.
#include "socket.h"

#include <errno.h>
#include <time.h>

#include <linux/errqueue.h>

enum { ERRORS_PER_CALL = 1024, QUOTED_BYTES = 8, CONTROL_BYTES = 1024 };

static bool find_error(struct msghdr *message, struct sock_extended_err *error) {
  for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
    bool is_error = (item->cmsg_level == SOL_IP && item->cmsg_type == IP_RECVERR) ||
                    (item->cmsg_level == SOL_IPV6 && item->cmsg_type == IPV6_RECVERR);
    if (!is_error || item->cmsg_len < CMSG_LEN(sizeof *error)) continue;
    memcpy(error, CMSG_DATA(item), sizeof *error);
    return true;
  }
  return false;
}

// readSizeErrors(fd): { remote, mtu, isLocal, quoted }[], where `quoted` is the start of the
// payload
napi_value read_size_errors(napi_env env, napi_callback_info info) {
  int32_t fd;
  napi_value list, entry;
  if (!get_int_arguments(env, info, 1, &fd) || napi_create_array(env, &list) != napi_ok)
    return NULL;
  for (int turn = 0, count = 0; turn < ERRORS_PER_CALL; turn++) {
    socket_address remote = {0};
    uint8_t quoted[QUOTED_BYTES];
    _Alignas(struct cmsghdr) uint8_t control[CONTROL_BYTES];
    struct msghdr message = {
        .msg_name = &remote,
        .msg_namelen = sizeof remote,
        .msg_iov = &(struct iovec){quoted, sizeof quoted},
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof control,
    };
    ssize_t length = recvmsg(fd, &message, MSG_ERRQUEUE | MSG_DONTWAIT);
    if (length < 0) break;
    struct sock_extended_err error;
    if (!find_error(&message, &error) || error.ee_errno != EMSGSIZE) continue;

    bool is_local = error.ee_origin == SO_EE_ORIGIN_LOCAL;
    if (napi_create_object(env, &entry) != napi_ok) break;
    napi_set_named_property(env, entry, "remote", make_address_bytes(env, &remote));
    napi_set_named_property(env, entry, "mtu", make_int(env, error.ee_info));
    napi_set_named_property(env, entry, "isLocal", make_bool(env, is_local));
    napi_set_named_property(env, entry, "quoted", make_bytes(env, quoted, length));
    napi_set_element(env, list, count++, entry);
  }
  return list;
}
