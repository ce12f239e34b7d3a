// Attaches to TUN devices and reads them.
#include "frame.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#ifndef TUN_F_USO4
#define TUN_F_USO4 0x20
#define TUN_F_USO6 0x40
#endif

enum { TCP_OFFLOADS = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN };
enum { ALL_OFFLOADS = TCP_OFFLOADS | TUN_F_USO4 | TUN_F_USO6 };

// The kernel reads a whole unsigned long, and refuses any bit that it does not know.
static bool set_offloads(int fd, unsigned long offloads) {
  return ioctl(fd, TUNSETOFFLOAD, offloads) == 0;
}

// The kernel refuses the wrong kind of request for a device that exists.
static bool attach_queue(int fd, struct ifreq *request) {
  if (ioctl(fd, TUNSETIFF, request) == 0) return true;
  request->ifr_flags |= IFF_MULTI_QUEUE;
  return errno == EINVAL && ioctl(fd, TUNSETIFF, request) == 0;
}

// openTun(name): fd of the device, or of one more of its queues. All offloads are then off.
napi_value open_tun(napi_env env, napi_callback_info info) {
  napi_value argument;
  byte_array name;
  if (!get_arguments(env, info, 1, &argument) || !get_bytes(env, argument, &name)) return NULL;
  if (name.length == 0 || name.length >= IFNAMSIZ || memchr(name.data, 0, name.length)) {
    reject_range(env, "an interface name has 1 to 15 bytes");
    return NULL;
  }
  struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR};
  memcpy(request.ifr_name, name.data, name.length);

  int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0) return throw_errno(env, "open", -1);
  if (!attach_queue(fd, &request)) return throw_errno(env, "TUNSETIFF", fd);
  // Some kernels let any user attach to a device without an owner, such as one that was adopted.
  if (ioctl(fd, TUNSETOWNER, (unsigned long)geteuid()) < 0)
    return throw_errno(env, "TUNSETOWNER", fd);
  // A persistent device remembers what its last user chose.
  int header_bytes = sizeof(virtio_header);
  if (ioctl(fd, TUNSETVNETHDRSZ, &header_bytes) < 0) return throw_errno(env, "TUNSETVNETHDRSZ", fd);
  set_offloads(fd, 0);
  return make_int(env, fd);
}

// hasTunQueues(fd): whether the device was made with multi_queue
napi_value has_tun_queues(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  struct ifreq request = {0};
  return make_bool(env, ioctl(fd, TUNGETIFF, &request) == 0 && request.ifr_flags & IFF_MULTI_QUEUE);
}

// detachTunQueue(fd). It then gets no packets, and can still write them.
napi_value detach_tun_queue(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  struct ifreq request = {.ifr_flags = IFF_DETACH_QUEUE};
  return ioctl(fd, TUNSETQUEUE, &request) == 0 ? NULL : throw_errno(env, "TUNSETQUEUE", -1);
}

// setTunOffloads(fd): the `joining` that the kernel agreed to. Linux before 6.2 knows only those
// for TCP.
napi_value set_tun_offloads(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!get_int_arguments(env, info, 1, &fd)) return NULL;
  if (set_offloads(fd, ALL_OFFLOADS)) return make_int(env, JOIN_TCP_AND_UDP);
  return make_int(env, set_offloads(fd, TCP_OFFLOADS) ? JOIN_TCP : JOIN_NOTHING);
}

// setCarrier(fd, isUp). A device that has been deleted is no error here: the next read reports it.
napi_value set_carrier(napi_env env, napi_callback_info info) {
  int32_t args[2];
  if (!get_int_arguments(env, info, 2, args)) return NULL;
  if (ioctl(args[0], TUNSETCARRIER, &args[1]) == 0 || errno == EBADFD) return NULL;
  return throw_errno(env, "TUNSETCARRIER", -1);
}

// readTun(fd, staging, frames, limit, byteBudget): the number of frames, or -errno
napi_value read_tun(napi_env env, napi_callback_info info) {
  napi_value args[5];
  read_batch batch;
  int32_t budget;
  if (!get_arguments(env, info, 5, args) || !get_read_batch(env, args, &batch) ||
      !get_int(env, args[4], &budget))
    return NULL;

  // One byte more than a frame can have, so that a longer one is seen and not silently cut.
  const size_t room = MAX_FRAME_BYTES + 1;
  int count = 0;
  int64_t used = 0;
  while (count < batch.limit && used < budget && holds_range(batch.staging, used, room)) {
    ssize_t length = read(batch.fd, batch.staging.data + used, room);
    if (length < 0 && count == 0 && errno != EAGAIN) return make_int(env, -errno);
    if (length <= 0) break;
    batch.frames[count++] = measure_frame(batch.staging.data, used, length);
    used += length;
  }
  return make_int(env, count);
}
