// AES-CBC. The service does whole blocks; chaining between requests and padding are done here.
#include <string.h>

#include "cipher.h"

enum { CHUNK_BYTES = (MAX_MESSAGE_BYTES / BLOCK_BYTES - 1) * BLOCK_BYTES };

typedef struct {
  session session;
  bool encrypts, pads;
  uint8_t first_iv[BLOCK_BYTES], iv[BLOCK_BYTES];
  uint8_t pending[BLOCK_BYTES];
  size_t pending_bytes;
} cbc;

static cbc *new_context(provider *owner, size_t key_bytes) {
  cbc fresh = {.session = {owner->service, AES_CBC, .key_bytes = key_bytes}, .pads = true};
  return OPENSSL_memdup(&fresh, sizeof fresh);
}

static cbc *copy_context(const cbc *self) {
  cbc *copy = OPENSSL_memdup(self, sizeof *self);
  if (copy) copy->session.connection = 0;
  return copy;
}

static void free_context(cbc *self) {
  if (self) session_close(&self->session);
  OPENSSL_clear_free(self, sizeof *self);
}

static int set_params(cbc *self, const OSSL_PARAM params[]) {
  const OSSL_PARAM *padding = OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_PADDING);
  unsigned pads = self->pads;
  if (padding && !OSSL_PARAM_get_uint(padding, &pads)) return false;
  self->pads = pads;
  return refuse_tls_records(params) && keep_key_length(params, &self->session);
}

static int init(cbc *self, bytes key, bytes iv, const OSSL_PARAM params[]) {
  if (iv.data && iv.length != BLOCK_BYTES) return FAIL("the IV must have 16 bytes");
  if (iv.data) memcpy(self->first_iv, iv.data, BLOCK_BYTES);
  memcpy(self->iv, self->first_iv, BLOCK_BYTES);
  self->pending_bytes = 0;
  if (key.data && !session_set_key(&self->session, key.data, key.length)) return false;
  return set_params(self, params);
}

static int encrypt_init(cbc *self, const uint8_t *key, size_t key_bytes, const uint8_t *iv,
                        size_t iv_bytes, const OSSL_PARAM params[]) {
  self->encrypts = true;
  return init(self, (bytes){key, key_bytes}, (bytes){iv, iv_bytes}, params);
}

static int decrypt_init(cbc *self, const uint8_t *key, size_t key_bytes, const uint8_t *iv,
                        size_t iv_bytes, const OSSL_PARAM params[]) {
  self->encrypts = false;
  return init(self, (bytes){key, key_bytes}, (bytes){iv, iv_bytes}, params);
}

/** `input` is at least one block, and at most one request. */
static bool run_blocks(cbc *self, uint8_t *output, bytes input) {
  size_t last = input.length - BLOCK_BYTES;
  uint8_t last_input[BLOCK_BYTES];
  if (!self->encrypts) memcpy(last_input, input.data + last, BLOCK_BYTES);
  message request = {self->encrypts, {self->iv, BLOCK_BYTES}, .input = input, .output = output};
  if (session_crypt(&self->session, &request) != DONE) return false;
  memcpy(self->iv, self->encrypts ? output + last : last_input, BLOCK_BYTES);
  return true;
}

/** How much of `total` waits for the next call. */
static size_t bytes_to_keep(size_t total, bool keeps_a_block) {
  return total > 0 && total % BLOCK_BYTES == 0 && keeps_a_block ? BLOCK_BYTES : total % BLOCK_BYTES;
}

/** Runs what is pending and `input`, but for the last `kept` bytes. */
static bool run_joined(cbc *self, uint8_t *output, bytes input, size_t kept) {
  size_t total = self->pending_bytes + input.length;
  uint8_t *joined = OPENSSL_malloc(total);
  if (!joined) return false;
  memcpy(joined, self->pending, self->pending_bytes);
  memcpy(joined + self->pending_bytes, input.data, input.length);
  memcpy(self->pending, joined + total - kept, kept);
  self->pending_bytes = kept;
  bool succeeded = total == kept || run_blocks(self, output, (bytes){joined, total - kept});
  OPENSSL_clear_free(joined, total);
  return succeeded;
}

static int update(cbc *self, uint8_t *output, size_t *written, size_t room, const uint8_t *input,
                  size_t length) {
  *written = 0;
  for (size_t taken = 0; taken < length; taken += CHUNK_BYTES) {
    bool is_last = length - taken <= CHUNK_BYTES;
    bytes chunk = {input + taken, is_last ? length - taken : CHUNK_BYTES};
    size_t total = self->pending_bytes + chunk.length;
    // The final block holds the padding. Between chunks, output must not overtake input in place.
    size_t kept = bytes_to_keep(total, !is_last || (self->pads && !self->encrypts));
    if (!has_room(room, *written + total - kept)) return false;
    if (!run_joined(self, output + *written, chunk, kept)) return false;
    *written += total - kept;
  }
  return true;
}

/** The length of a block's padding (RFC 5652 §6.3), or 0 if it is wrong. */
static size_t padding_of(const uint8_t block[BLOCK_BYTES]) {
  unsigned count = block[BLOCK_BYTES - 1], is_wrong = count > BLOCK_BYTES;
  for (unsigned back = 0; back < BLOCK_BYTES; back++)
    is_wrong |= (back < count) & (block[BLOCK_BYTES - 1 - back] != count);
  return is_wrong ? 0 : count;
}

static int finish(cbc *self, uint8_t *output, size_t *written, size_t room) {
  uint8_t *block = self->pending;
  size_t filled = self->pending_bytes, length = BLOCK_BYTES;
  *written = self->pending_bytes = 0;
  if (!self->pads && filled == 0) return true;
  if (self->pads && self->encrypts)
    memset(block + filled, BLOCK_BYTES - filled, length - filled);
  else if (filled != BLOCK_BYTES)
    return FAIL("the data does not end with a whole block");
  if (!run_blocks(self, block, (bytes){block, BLOCK_BYTES})) return false;
  if (self->pads && !self->encrypts) {
    length -= padding_of(block);
    if (length == BLOCK_BYTES) return FAIL("bad decrypt: the padding is wrong");
  }
  if (!has_room(room, length)) return false;
  memcpy(output, block, *written = length);
  return true;
}

/** `EVP_Cipher`: whole blocks, with no buffering or padding. */
static int run_directly(cbc *self, uint8_t *output, size_t *written, size_t room,
                        const uint8_t *input, size_t length) {
  if (length % BLOCK_BYTES != 0) return FAIL("the data does not end with a whole block");
  if (!has_room(room, length)) return false;
  for (size_t taken = 0; taken < length; taken += CHUNK_BYTES) {
    bytes chunk = {input + taken, length - taken < CHUNK_BYTES ? length - taken : CHUNK_BYTES};
    if (!run_blocks(self, output + taken, chunk)) return false;
  }
  *written = length;
  return true;
}

static int describe(OSSL_PARAM params[], size_t key_bytes) {
  return answer_size(params, OSSL_CIPHER_PARAM_MODE, EVP_CIPH_CBC_MODE) &&
         answer_size(params, OSSL_CIPHER_PARAM_KEYLEN, key_bytes) &&
         answer_size(params, OSSL_CIPHER_PARAM_IVLEN, BLOCK_BYTES) &&
         answer_size(params, OSSL_CIPHER_PARAM_BLOCK_SIZE, BLOCK_BYTES);
}

static int get_params(cbc *self, OSSL_PARAM params[]) {
  return describe(params, self->session.key_bytes) &&
         answer_size(params, OSSL_CIPHER_PARAM_PADDING, self->pads) &&
         answer_bytes(params, OSSL_CIPHER_PARAM_IV, (bytes){self->first_iv, BLOCK_BYTES}) &&
         answer_bytes(params, OSSL_CIPHER_PARAM_UPDATED_IV, (bytes){self->iv, BLOCK_BYTES});
}

static const OSSL_PARAM *settable_params(cbc *self UNUSED, provider *owner UNUSED) {
  static const OSSL_PARAM PARAMS[] = {OSSL_PARAM_uint(OSSL_CIPHER_PARAM_PADDING, NULL),
                                      OSSL_PARAM_END};
  return PARAMS;
}

#define CIPHER_FUNCTIONS                                                                           \
  FUNCTION(CIPHER_DUPCTX, copy_context), FUNCTION(CIPHER_FREECTX, free_context),                   \
      FUNCTION(CIPHER_ENCRYPT_INIT, encrypt_init), FUNCTION(CIPHER_DECRYPT_INIT, decrypt_init),    \
      FUNCTION(CIPHER_UPDATE, update), FUNCTION(CIPHER_FINAL, finish),                             \
      FUNCTION(CIPHER_CIPHER, run_directly), FUNCTION(CIPHER_GET_CTX_PARAMS, get_params),          \
      FUNCTION(CIPHER_SET_CTX_PARAMS, set_params),                                                 \
      FUNCTION(CIPHER_SETTABLE_CTX_PARAMS, settable_params)

DEFINE_CIPHER(aes128_cbc, 16);
DEFINE_CIPHER(aes192_cbc, 24);
DEFINE_CIPHER(aes256_cbc, 32);
