// An input is how the socket behaves, and all that the crypto service says to the OpenSSL provider.
#include <errno.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "readers.h"

static struct {
  const uint8_t *next, *end;
  size_t piece_bytes;
  bool ends_in_silence, is_interrupted;
  int sockets, timeouts;
} peer;

// Every other read is interrupted, and the others are short.
static ssize_t read_input(void *into, size_t length) {
  if ((peer.is_interrupted = !peer.is_interrupted)) return errno = EINTR, -1;
  size_t left = peer.end - peer.next;
  if (left == 0 && peer.ends_in_silence) return peer.timeouts++, errno = EAGAIN, -1;
  if (length > left) length = left;
  if (length > peer.piece_bytes) length = peer.piece_bytes;
  memcpy(into, peer.next, length);
  peer.next += length;
  return length;
}

#define socket(...) (++peer.sockets)
#define close(...) (peer.sockets--)
#define setsockopt(...) 0
#define connect(...) 0
#define send(descriptor, data, length, flags) ((void)(data), (ssize_t)(length))
#define recv(descriptor, into, length, flags) read_input(into, length)
#include "../../../../gateway/ocf/openssl-provider/service.c"
#include "../../../../gateway/ocf/openssl-provider/wire.c"

enum { DATA_BYTES = 32, UNTOUCHED = 0xee, WIPED_BYTES = 8192 };
static const uint8_t SECRET[DATA_BYTES] = "what must not stay in the buffer";

static bool is_all(const uint8_t *data, size_t length, uint8_t value) {
  return data[0] == value && memcmp(data, data + 1, length - 1) == 0;
}

// `head_bytes` of a good reply's body come before the output.
static void check(service *client, outcome result, uint8_t *output, size_t head_bytes) {
  if (result == DONE) {
    const uint8_t *data = peer.next - DATA_BYTES, *header = data - head_bytes - HEADER_BYTES;
    assert(read_number(header) == head_bytes + DATA_BYTES);
    assert(read_number(header + 4) == client->wire.last_id);
    assert(read_number(header + 8) == (VERSION << 16 | STATUS_OK));
    assert(memcmp(output, data, DATA_BYTES) == 0);
  } else {
    assert(is_all(output, DATA_BYTES, UNTOUCHED));
  }
  assert(is_all(client->wire.body, WIPED_BYTES, 0));
  assert(peer.sockets <= 1 && peer.timeouts <= 1);
  memset(output, UNTOUCHED, DATA_BYTES);
  peer.timeouts = 0;
}

static void use_session(service *client, algorithm kind, uint8_t *output) {
  session keyed = {client, kind, .key_bytes = sizeof SECRET};
  assert(session_set_key(&keyed, SECRET, sizeof SECRET));
  uint8_t tag[GCM_TAG_BYTES] = {0};
  for (int encrypts = 1; encrypts >= 0; encrypts--) {
    message request = {encrypts, {SECRET, GCM_IV_BYTES}, {0}, {SECRET, DATA_BYTES}, output, tag};
    outcome result = session_crypt(&keyed, &request);
    assert((ERR_peek_error() != 0) == (result == FAILED));
    ERR_clear_error();
    check(client, result, output, 1 + (encrypts && kind == AES_GCM ? GCM_TAG_BYTES : 0));
  }
  session_close(&keyed);
  peer.timeouts = 0;
}

void receive_replies(const uint8_t *input, size_t size) {
  if (size == 0) return;
  peer = (__typeof__(peer)){input + 1, input + size, 1 + input[0] / 2, input[0] % 2};
  service *client = service_new("nowhere");
  uint8_t output[DATA_BYTES];
  memset(output, UNTOUCHED, sizeof output);
  use_session(client, AES_GCM, output);
  use_session(client, AES_CBC, output);
  bytes secret = {SECRET, DATA_BYTES};
  outcome result = service_rsa_private(client, secret, secret, output) ? DONE : FAILED;
  ERR_clear_error();
  check(client, result, output, FIELD_HEAD_BYTES + strlen("data"));
  service_free(client);
  assert(peer.sockets == 0);
}
