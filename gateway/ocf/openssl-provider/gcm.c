// AES-GCM. The service takes whole messages, but EVP never says which piece is the last. So the
// first piece is sent as if it were all, and is kept: if more comes, the message becomes a stream.
#include <openssl/buffer.h>
#include <string.h>

#include "cipher.h"
#include "gcm-stream.h"

enum { MAX_IV_BYTES = 128 };

typedef enum { NEEDS_IV, COLLECTING, SENT_WHOLE, STREAMING } phase;

typedef struct {
  session whole, counter_mode;
  bool encrypts;
  phase phase;
  uint8_t iv[MAX_IV_BYTES];
  size_t iv_bytes;
  /** The input so far, unless streaming: the associated data, and then the first piece. */
  BUF_MEM *held;
  size_t associated_bytes;
  gcm_stream *stream;
  uint8_t true_tag[GCM_TAG_BYTES], claimed_tag[GCM_TAG_BYTES];
  bool has_final_tag;
  size_t claimed_tag_bytes;
} gcm;

static gcm *new_context(provider *owner, size_t key_bytes) {
  gcm fresh = {.whole = {owner->service, AES_GCM, .key_bytes = key_bytes},
               .counter_mode = {owner->service, AES_CTR, .key_bytes = key_bytes},
               .iv_bytes = GCM_IV_BYTES,
               .held = BUF_MEM_new()};
  gcm *self = fresh.held ? OPENSSL_memdup(&fresh, sizeof fresh) : NULL;
  if (!self) BUF_MEM_free(fresh.held);
  return self;
}

static void drop_message(gcm *self, phase next) {
  gcm_stream_free(self->stream);
  self->stream = NULL;
  BUF_MEM_grow_clean(self->held, 0);
  self->associated_bytes = 0;
  self->has_final_tag = false;
  self->phase = next;
}

static void free_context(gcm *self) {
  if (!self) return;
  gcm_stream_free(self->stream);
  BUF_MEM_free(self->held);
  session_close(&self->whole);
  session_close(&self->counter_mode);
  OPENSSL_clear_free(self, sizeof *self);
}

static bool set_iv_length(gcm *self, size_t length) {
  if (length == 0 || length > MAX_IV_BYTES) return FAIL("the IV must have 1 to 128 bytes");
  if (length != self->iv_bytes) drop_message(self, NEEDS_IV);
  self->iv_bytes = length;
  return true;
}

static bool claim_tag(gcm *self, const OSSL_PARAM *tag) {
  if (self->encrypts || tag->data_type != OSSL_PARAM_OCTET_STRING || !tag->data ||
      tag->data_size == 0 || tag->data_size > GCM_TAG_BYTES)
    return FAIL("a tag has 1 to 16 bytes, and is set only to decrypt");
  memcpy(self->claimed_tag, tag->data, self->claimed_tag_bytes = tag->data_size);
  return true;
}

static int set_params(gcm *self, const OSSL_PARAM params[]) {
  const OSSL_PARAM *tag = OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_AEAD_TAG);
  const OSSL_PARAM *iv_length = OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_AEAD_IVLEN);
  size_t length;
  if (iv_length && !(OSSL_PARAM_get_size_t(iv_length, &length) && set_iv_length(self, length)))
    return false;
  return (!tag || claim_tag(self, tag)) && refuse_tls_records(params) &&
         keep_key_length(params, &self->whole);
}

static int init(gcm *self, bool encrypts, bytes key, bytes iv, const OSSL_PARAM params[]) {
  // An IV under which anything was encrypted is spent.
  if (self->phase > COLLECTING && (key.data || encrypts != self->encrypts))
    drop_message(self, NEEDS_IV);
  self->encrypts = encrypts;
  if (iv.data) {
    if (!set_iv_length(self, iv.length)) return false;
    memcpy(self->iv, iv.data, iv.length);
    drop_message(self, COLLECTING);
  }
  if (key.data && !(session_set_key(&self->whole, key.data, key.length) &&
                    session_set_key(&self->counter_mode, key.data, key.length)))
    return false;
  return set_params(self, params);
}

static int encrypt_init(gcm *self, const uint8_t *key, size_t key_bytes, const uint8_t *iv,
                        size_t iv_bytes, const OSSL_PARAM params[]) {
  return init(self, true, (bytes){key, key_bytes}, (bytes){iv, iv_bytes}, params);
}

static int decrypt_init(gcm *self, const uint8_t *key, size_t key_bytes, const uint8_t *iv,
                        size_t iv_bytes, const OSSL_PARAM params[]) {
  return init(self, false, (bytes){key, key_bytes}, (bytes){iv, iv_bytes}, params);
}

static bool can_hold(const gcm *self, size_t more) {
  return self->phase == COLLECTING && more <= MAX_MESSAGE_BYTES - self->held->length;
}

static bool can_send_whole(const gcm *self, size_t more) {
  return can_hold(self, more) && self->iv_bytes == GCM_IV_BYTES &&
         (self->encrypts || self->claimed_tag_bytes == GCM_TAG_BYTES);
}

static bool hold(gcm *self, bytes input) {
  size_t start = self->held->length;
  if (input.length == 0) return true;
  if (!BUF_MEM_grow_clean(self->held, start + input.length)) return false;
  memcpy(self->held->data + start, input.data, input.length);
  return true;
}

static outcome send_whole(gcm *self, bytes input, uint8_t *output) {
  if (!hold(self, input)) return FAILED;
  if (!self->encrypts) memcpy(self->true_tag, self->claimed_tag, GCM_TAG_BYTES);
  bytes associated = {(uint8_t *)self->held->data, self->associated_bytes};
  message request = {self->encrypts, {self->iv, GCM_IV_BYTES}, associated, input, output,
                     self->true_tag};
  outcome result = session_crypt(&self->whole, &request);
  if (result == DONE)
    self->phase = SENT_WHOLE;
  else
    BUF_MEM_grow_clean(self->held, self->associated_bytes);
  return result;
}

/** Brings a new stream up to where the message is. */
static bool ensure_stream(gcm *self) {
  if (self->phase == STREAMING) return true;
  self->phase = STREAMING;
  self->stream = gcm_stream_new(&self->counter_mode, (bytes){self->iv, self->iv_bytes});
  uint8_t *held = (uint8_t *)self->held->data;
  size_t split = self->associated_bytes, rest = self->held->length - split;
  return self->stream && gcm_stream_associate(self->stream, (bytes){held, split}) &&
         (rest == 0 || gcm_stream_crypt(self->stream, self->encrypts, (bytes){held + split, rest},
                                        held + split));
}

static bool associate(gcm *self, bytes input) {
  if (!can_hold(self, input.length))
    return ensure_stream(self) && gcm_stream_associate(self->stream, input);
  self->associated_bytes += input.length;
  return hold(self, input);
}

static bool crypt_piece(gcm *self, bytes input, uint8_t *output) {
  // A tag that does not fit this piece may yet fit the whole message.
  outcome result = can_send_whole(self, input.length) ? send_whole(self, input, output) : BAD_TAG;
  if (result != BAD_TAG) return result == DONE;
  return ensure_stream(self) && gcm_stream_crypt(self->stream, self->encrypts, input, output);
}

static int update(gcm *self, uint8_t *output, size_t *written, size_t room, const uint8_t *input,
                  size_t length) {
  *written = 0;
  if (length == 0) return true;
  if (self->phase == NEEDS_IV) return FAIL("each message needs an IV of its own");
  if (output && !has_room(room, length)) return false;
  bytes piece = {input, length};
  bool succeeded = output ? crypt_piece(self, piece, output) : associate(self, piece);
  if (succeeded)
    *written = length;
  else
    drop_message(self, NEEDS_IV);
  return succeeded;
}

static bool find_true_tag(gcm *self) {
  if (can_send_whole(self, 0)) return send_whole(self, (bytes){0}, NULL) == DONE;
  return self->phase == SENT_WHOLE ||
         (ensure_stream(self) && gcm_stream_tag(self->stream, self->true_tag));
}

static int finish(gcm *self, uint8_t *output UNUSED, size_t *written, size_t room UNUSED) {
  *written = 0;
  if (self->phase == NEEDS_IV) return FAIL("each message needs an IV of its own");
  bool is_known = find_true_tag(self);
  size_t claimed_bytes = self->claimed_tag_bytes;
  self->claimed_tag_bytes = 0;
  drop_message(self, NEEDS_IV);
  if (self->encrypts) return self->has_final_tag = is_known;
  return is_known && claimed_bytes > 0 &&
         CRYPTO_memcmp(self->true_tag, self->claimed_tag, claimed_bytes) == 0;
}

/** `EVP_Cipher`, where no input means the end. */
static int run_directly(gcm *self, uint8_t *output, size_t *written, size_t room,
                        const uint8_t *input, size_t length) {
  return input ? update(self, output, written, room, input, length)
               : finish(self, output, written, room);
}

static int describe(OSSL_PARAM params[], size_t key_bytes) {
  return answer_size(params, OSSL_CIPHER_PARAM_MODE, EVP_CIPH_GCM_MODE) &&
         answer_size(params, OSSL_CIPHER_PARAM_AEAD, 1) &&
         answer_size(params, OSSL_CIPHER_PARAM_CUSTOM_IV, 1) &&
         answer_size(params, OSSL_CIPHER_PARAM_KEYLEN, key_bytes) &&
         answer_size(params, OSSL_CIPHER_PARAM_IVLEN, GCM_IV_BYTES) &&
         answer_size(params, OSSL_CIPHER_PARAM_BLOCK_SIZE, 1);
}

static bool answer_tag(const gcm *self, OSSL_PARAM params[]) {
  OSSL_PARAM *tag = OSSL_PARAM_locate(params, OSSL_CIPHER_PARAM_AEAD_TAG);
  if (!tag) return true;
  if (!self->has_final_tag || tag->data_size == 0 || tag->data_size > GCM_TAG_BYTES)
    return FAIL("a tag has 1 to 16 bytes, and is known only when encryption has ended");
  return OSSL_PARAM_set_octet_string(tag, self->true_tag, tag->data_size);
}

static int get_params(gcm *self, OSSL_PARAM params[]) {
  bytes iv = {self->iv, self->iv_bytes};
  size_t tag_bytes = self->claimed_tag_bytes ? self->claimed_tag_bytes : GCM_TAG_BYTES;
  return answer_size(params, OSSL_CIPHER_PARAM_KEYLEN, self->whole.key_bytes) &&
         answer_size(params, OSSL_CIPHER_PARAM_IVLEN, iv.length) &&
         answer_size(params, OSSL_CIPHER_PARAM_AEAD_TAGLEN, tag_bytes) &&
         answer_bytes(params, OSSL_CIPHER_PARAM_IV, iv) &&
         answer_bytes(params, OSSL_CIPHER_PARAM_UPDATED_IV, iv) && answer_tag(self, params);
}

static const OSSL_PARAM *settable_params(gcm *self UNUSED, provider *owner UNUSED) {
  static const OSSL_PARAM PARAMS[] = {OSSL_PARAM_size_t(OSSL_CIPHER_PARAM_AEAD_IVLEN, NULL),
                                      OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, NULL, 0),
                                      OSSL_PARAM_END};
  return PARAMS;
}

#define CIPHER_FUNCTIONS                                                                           \
  FUNCTION(CIPHER_FREECTX, free_context), FUNCTION(CIPHER_ENCRYPT_INIT, encrypt_init),             \
      FUNCTION(CIPHER_DECRYPT_INIT, decrypt_init), FUNCTION(CIPHER_UPDATE, update),                \
      FUNCTION(CIPHER_FINAL, finish), FUNCTION(CIPHER_CIPHER, run_directly),                       \
      FUNCTION(CIPHER_GET_CTX_PARAMS, get_params), FUNCTION(CIPHER_SET_CTX_PARAMS, set_params),    \
      FUNCTION(CIPHER_SETTABLE_CTX_PARAMS, settable_params)

DEFINE_CIPHER(aes128_gcm, 16);
DEFINE_CIPHER(aes192_gcm, 24);
DEFINE_CIPHER(aes256_gcm, 32);
