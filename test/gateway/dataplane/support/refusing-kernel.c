// Preloaded into a gateway, this stands in for a kernel that lacks the offloads (REFUSE=setup), or
// agrees to them and then fails each joined write (REFUSE=writes).
#define _GNU_SOURCE
#include <errno.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

static bool refuses(const char *what) {
  return strcmp(getenv("REFUSE"), what) == 0;
}

static int fail(int error) {
  errno = error;
  return -1;
}

int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  unsigned long argument = va_arg(rest, unsigned long);
  va_end(rest);
  if (request == TUNSETOFFLOAD && refuses("setup")) return fail(EINVAL);
  return syscall(SYS_ioctl, fd, request, argument);
}

int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
  if (level == SOL_UDP && refuses("setup")) return fail(ENOPROTOOPT);
  return syscall(SYS_setsockopt, fd, level, name, value, length);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
  struct ifreq request;
  if (count > 2 && refuses("writes") && ioctl(fd, TUNGETIFF, &request) == 0) return fail(EINVAL);
  return syscall(SYS_writev, fd, parts, count);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  unsigned single = 0;
  while (single < count && messages[single].msg_hdr.msg_iovlen == 1)
    single++;
  return single == 0 ? fail(EIO) : syscall(SYS_sendmmsg, fd, messages, single, flags);
}
