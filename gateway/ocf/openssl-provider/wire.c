#include "wire.h"

#include <endian.h>
#include <errno.h>
#include <openssl/crypto.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <unistd.h>

enum { VERSION = 1, TIMEOUT_SECONDS = 30 };

uint32_t read_number(const uint8_t *from) {
  uint32_t value;
  memcpy(&value, from, sizeof value);
  return be32toh(value);
}

void write_number(uint8_t *to, uint32_t value) {
  value = htobe32(value);
  memcpy(to, &value, sizeof value);
}

/** A daemon closes every descriptor that it inherits, and then opens others under those numbers. */
static bool holds_socket(const wire *self) {
  struct stat now;
  return self->descriptor >= 0 && fstat(self->descriptor, &now) == 0 &&
         now.st_dev == self->device && now.st_ino == self->inode;
}

bool wire_is_connected(const wire *self) {
  return holds_socket(self) && self->owner == getpid();
}

void wire_disconnect(wire *self) {
  int cause = errno;
  if (holds_socket(self)) close(self->descriptor);
  self->descriptor = -1;
  errno = cause;
}

bool wire_connect(wire *self) {
  wire_disconnect(self);
  struct timeval timeout = {.tv_sec = TIMEOUT_SECONDS};
  struct stat made;
  int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (descriptor < 0) return false;
  if (fstat(descriptor, &made) ||
      setsockopt(descriptor, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) ||
      setsockopt(descriptor, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout) ||
      // With a timeout set, no signal handler restarts it (signal(7)).
      TEMP_FAILURE_RETRY(
          connect(descriptor, (struct sockaddr *)&self->address, sizeof self->address))) {
    int cause = errno;
    close(descriptor);
    errno = cause;
    return false;
  }
  self->descriptor = descriptor;
  self->device = made.st_dev;
  self->inode = made.st_ino;
  self->owner = getpid();
  self->connection++;
  return true;
}

void wire_clear(wire *self) {
  OPENSSL_cleanse(self->body, self->length);
  self->length = 0;
  self->overflowed = false;
}

void wire_put(wire *self, bytes value) {
  if (value.length > MAX_BODY_BYTES - self->length) self->overflowed = true;
  if (self->overflowed || value.length == 0) return;
  memcpy(self->body + self->length, value.data, value.length);
  self->length += value.length;
}

void wire_put_number(wire *self, uint32_t value) {
  uint8_t encoded[4];
  write_number(encoded, value);
  wire_put(self, (bytes){encoded, sizeof encoded});
}

void wire_put_field_head(wire *self, const char *name, field_type type, size_t value_bytes) {
  uint8_t head[] = {type, strlen(name)};
  wire_put(self, (bytes){head, sizeof head});
  wire_put_number(self, value_bytes);
  wire_put(self, (bytes){(const uint8_t *)name, strlen(name)});
}

static bool send_frame(wire *self) {
  _Static_assert(offsetof(wire, body) == offsetof(wire, header) + HEADER_BYTES, "one frame");
  const uint8_t *frame = (const uint8_t *)self + offsetof(wire, header);
  for (size_t sent = 0, length = HEADER_BYTES + self->length; sent < length;) {
    ssize_t count = send(self->descriptor, frame + sent, length - sent, MSG_NOSIGNAL);
    if (count < 0 && errno != EINTR) return false;
    if (count > 0) sent += count;
  }
  return true;
}

static bool receive(wire *self, uint8_t *into, size_t length) {
  for (size_t received = 0; received < length;) {
    ssize_t count = recv(self->descriptor, into + received, length - received, 0);
    if (count == 0) errno = ECONNRESET;
    if (count <= 0 && errno != EINTR) return false;
    if (count > 0) received += count;
  }
  return true;
}

static int status_of(const wire *self) {
  return read_number(self->header + 8) & 0xffff;
}

static bool receive_frame(wire *self) {
  wire_clear(self);
  if (!receive(self, self->header, HEADER_BYTES)) return false;
  uint32_t length = read_number(self->header), id = read_number(self->header + 4);
  // A service that has too many clients says so under id 0, and closes.
  bool is_farewell = id == 0 && status_of(self) != STATUS_OK;
  if (length > MAX_BODY_BYTES || (id != self->last_id && !is_farewell) ||
      read_number(self->header + 8) >> 16 != VERSION) {
    errno = EPROTO;
    return false;
  }
  self->length = length;
  if (!receive(self, self->body, length)) return false;
  if (is_farewell) wire_disconnect(self);
  return true;
}

int wire_exchange(wire *self, call code) {
  write_number(self->header, self->length);
  write_number(self->header + 4, ++self->last_id);
  write_number(self->header + 8, VERSION << 16 | code);
  if (self->overflowed)
    errno = EMSGSIZE;
  else if (send_frame(self) && receive_frame(self))
    return status_of(self);
  if (errno == EAGAIN) errno = ETIMEDOUT;
  wire_disconnect(self);
  return STATUS_LOST;
}
