// Node cannot send a datagram to a Unix socket, which is how a service manager is told its state.
#include "addon.h"

#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

// sendUnixDatagram(path, message). A path that begins with a zero byte is an abstract name.
napi_value send_unix_datagram(napi_env env, napi_callback_info info) {
  napi_value args[2];
  byte_array path, message;
  if (!get_arguments(env, info, 2, args) || !get_bytes(env, args[0], &path) ||
      !get_bytes(env, args[1], &message))
    return NULL;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.length == 0 || path.length > sizeof address.sun_path) {
    reject_range(env, "a socket's path has 1 to 108 bytes");
    return NULL;
  }
  memcpy(address.sun_path, path.data, path.length);
  socklen_t length = offsetof(struct sockaddr_un, sun_path) + path.length;

  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return throw_errno(env, "socket", -1);
  if (sendto(fd, message.data, message.length, 0, (struct sockaddr *)&address, length) < 0)
    return throw_errno(env, "sendto", fd);
  close(fd);
  return NULL;
}
