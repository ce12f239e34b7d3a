#include "service.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>
#include <sys/socket.h>

#include "provider.h"
#include "wire.h"

enum { OPERATION_ENCRYPT = 1, OPERATION_DECRYPT, FIELD_HEAD_BYTES = 6 };

struct service {
  pthread_mutex_t turn;
  wire wire;
};

/** Makes its calls on a connected wire, and returns the status. It may be run twice. */
typedef int task(wire *line, void *subject, const void *request);

service *service_new(const char *path) {
  service *self = OPENSSL_zalloc(sizeof *self);
  if (!self) return NULL;
  if (strlen(path) >= sizeof self->wire.address.sun_path) {
    OPENSSL_free(self);
    (void)FAIL("the socket's path is too long: %s", path);
    return NULL;
  }
  if (pthread_mutex_init(&self->turn, NULL) != 0) {
    OPENSSL_free(self);
    return NULL;
  }
  self->wire.descriptor = -1;
  self->wire.address.sun_family = AF_UNIX;
  strcpy(self->wire.address.sun_path, path);
  return self;
}

void service_free(service *self) {
  if (!self) return;
  wire_disconnect(&self->wire);
  pthread_mutex_destroy(&self->turn);
  OPENSSL_free(self);
}

static outcome judge(const wire *line, int status) {
  if (status == STATUS_OK) return DONE;
  if (status == STATUS_EBADMSG) return BAD_TAG;
  if (status == STATUS_LOST)
    (void)FAIL("cannot use the crypto service at %s: %s", line->address.sun_path, strerror(errno));
  else
    (void)FAIL("the crypto service refused: %.*s", (int)line->length, line->body);
  return FAILED;
}

/** An old connection may be that of a service since restarted. Its loss earns a new one; its
 * silence does not. */
static outcome run(service *self, task *work, void *subject, const void *request) {
  wire *line = &self->wire;
  pthread_mutex_lock(&self->turn);
  bool is_old = wire_is_connected(line);
  int status = is_old ? work(line, subject, request) : STATUS_LOST;
  if (status == STATUS_LOST && !(is_old && errno == ETIMEDOUT) && wire_connect(line))
    status = work(line, subject, request);
  outcome result = judge(line, status);
  wire_clear(line);
  pthread_mutex_unlock(&self->turn);
  return result;
}

static int expect_length(wire *line, int status, size_t length) {
  if (status != STATUS_OK || line->length == length) return status;
  errno = EPROTO;
  wire_disconnect(line);
  return STATUS_LOST;
}

static void put_bytes_field(wire *line, const char *name, bytes value) {
  wire_put_field_head(line, name, FIELD_BYTES, value.length);
  wire_put(line, value);
}

static void put_text_field(wire *line, const char *name, const char *text) {
  wire_put_field_head(line, name, FIELD_TEXT, strlen(text));
  wire_put(line, (bytes){(const uint8_t *)text, strlen(text)});
}

static int open_session(wire *line, session *self) {
  wire_clear(line);
  if (self->algorithm == AES_GCM) {
    put_text_field(line, "mode", "aead");
    put_text_field(line, "aead", "aes-gcm");
    wire_put_field_head(line, "tagBytes", FIELD_NUMBER, 4);
    wire_put_number(line, GCM_TAG_BYTES);
  } else {
    put_text_field(line, "mode", "cipher");
    put_text_field(line, "cipher", self->algorithm == AES_CBC ? "aes-cbc" : "aes-ctr");
  }
  put_bytes_field(line, "key", (bytes){self->key, self->key_bytes});
  int status = expect_length(line, wire_exchange(line, CALL_OPEN), 4);
  if (status != STATUS_OK) return status;
  self->id = read_number(line->body);
  self->connection = line->connection;
  return STATUS_OK;
}

static int crypt_task(wire *line, void *subject, const void *argument) {
  session *self = subject;
  const message *request = argument;
  int status = self->connection == line->connection ? STATUS_OK : open_session(line, self);
  if (status != STATUS_OK) return status;

  size_t tag_bytes = self->algorithm == AES_GCM ? GCM_TAG_BYTES : 0;
  bytes tag_sent = {request->tag, request->encrypts ? 0 : tag_bytes};
  size_t tag_bytes_back = tag_bytes - tag_sent.length;
  uint8_t shape[] = {request->encrypts ? OPERATION_ENCRYPT : OPERATION_DECRYPT, request->iv.length,
                     tag_sent.length, 0};
  wire_clear(line);
  wire_put_number(line, self->id);
  wire_put(line, (bytes){shape, sizeof shape});
  wire_put_number(line, request->associated.length);
  wire_put_number(line, 0); // The output limit is for compression.
  wire_put(line, request->iv);
  wire_put(line, tag_sent);
  wire_put(line, request->associated);
  wire_put(line, request->input);
  size_t length = request->input.length;
  status = expect_length(line, wire_exchange(line, CALL_CRYPT), 1 + tag_bytes_back + length);
  if (status != STATUS_OK) return status;
  if (tag_bytes_back) memcpy(request->tag, line->body + 1, tag_bytes_back);
  if (length) memcpy(request->output, line->body + 1 + tag_bytes_back, length);
  return STATUS_OK;
}

outcome session_crypt(session *self, const message *request) {
  if (self->has_key) return run(self->service, crypt_task, self, request);
  (void)FAIL("no key is set");
  return FAILED;
}

void session_close(session *self) {
  wire *line = &self->service->wire;
  pthread_mutex_lock(&self->service->turn);
  if (wire_is_connected(line) && self->connection == line->connection) {
    wire_put_number(line, self->id);
    // A failure leaves nothing to do: the session has died with its connection.
    wire_exchange(line, CALL_FREE);
    wire_clear(line);
  }
  pthread_mutex_unlock(&self->service->turn);
  OPENSSL_cleanse(self->key, sizeof self->key);
  self->has_key = false;
  self->connection = 0;
}

bool session_set_key(session *self, const uint8_t *key, size_t key_bytes) {
  if (key_bytes != self->key_bytes)
    return FAIL("the key must have %zu bytes, not %zu", self->key_bytes, key_bytes);
  if (self->has_key && CRYPTO_memcmp(self->key, key, key_bytes) == 0) return true;
  session_close(self);
  memcpy(self->key, key, key_bytes);
  return self->has_key = true;
}

typedef struct {
  bytes pkcs8, input;
} rsa_request;

static int rsa_task(wire *line, void *output, const void *argument) {
  const rsa_request *request = argument;
  wire_clear(line);
  put_text_field(line, "kind", "rsa-private");
  put_bytes_field(line, "key.pkcs8", request->pkcs8);
  put_text_field(line, "padding", "none");
  put_bytes_field(line, "data", request->input);
  size_t value_start = FIELD_HEAD_BYTES + strlen("data");
  size_t length = request->input.length;
  int status = expect_length(line, wire_exchange(line, CALL_KEY), value_start + length);
  if (status == STATUS_OK) memcpy(output, line->body + value_start, length);
  return status;
}

bool service_rsa_private(service *self, bytes pkcs8, bytes input, uint8_t *output) {
  return run(self, rsa_task, output, &(rsa_request){pkcs8, input}) == DONE;
}
