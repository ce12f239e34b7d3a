#include "gcm-stream.h"

#include <openssl/modes.h>
#include <string.h>

#include "provider.h"
#include "wire.h"

enum { MAX_BLOCKS_AHEAD = 4096, COUNTER_START = 12 };

struct gcm_stream {
  session *counter_mode;
  GCM128_CONTEXT *gcm;
  /** OpenSSL's callbacks cannot fail, so a failure is noted here, and lasts. */
  bool failed;
  /** OpenSSL asks for 3 kB at a time. One request fetches what the whole call will need. */
  size_t blocks_expected;
  uint8_t first_counter[BLOCK_BYTES];
  size_t blocks_held;
  uint8_t *keystream;
};

static void fetch_keystream(gcm_stream *self, const uint8_t counter[BLOCK_BYTES]) {
  size_t blocks = self->blocks_expected + 1;
  if (blocks > MAX_BLOCKS_AHEAD) blocks = MAX_BLOCKS_AHEAD;
  // GCM counts in 32 bits (NIST SP 800-38D §6.2), where the service would carry.
  uint64_t blocks_to_wrap = (1ULL << 32) - read_number(counter + COUNTER_START);
  if (blocks > blocks_to_wrap) blocks = blocks_to_wrap;
  OPENSSL_clear_free(self->keystream, self->blocks_held * BLOCK_BYTES);
  self->keystream = OPENSSL_zalloc(blocks * BLOCK_BYTES);
  self->blocks_held = blocks;
  memcpy(self->first_counter, counter, BLOCK_BYTES);
  message request = {true,
                     {counter, BLOCK_BYTES},
                     .input = {self->keystream, blocks * BLOCK_BYTES},
                     .output = self->keystream};
  self->failed = !self->keystream || session_crypt(self->counter_mode, &request) != DONE;
}

static uint32_t index_of(const gcm_stream *self, const uint8_t counter[BLOCK_BYTES]) {
  if (memcmp(counter, self->first_counter, COUNTER_START) != 0) return UINT32_MAX;
  return read_number(counter + COUNTER_START) - read_number(self->first_counter + COUNTER_START);
}

static void run_counter_mode(const uint8_t *input, uint8_t *output, size_t blocks, const void *key,
                             const uint8_t first_counter[BLOCK_BYTES]) {
  gcm_stream *self = (gcm_stream *)key;
  uint8_t counter[BLOCK_BYTES];
  memcpy(counter, first_counter, BLOCK_BYTES);
  for (; blocks > 0; blocks--, input += BLOCK_BYTES, output += BLOCK_BYTES) {
    if (!self->failed && index_of(self, counter) >= self->blocks_held)
      fetch_keystream(self, counter);
    if (self->failed) {
      memset(output, 0, blocks * BLOCK_BYTES);
      return;
    }
    const uint8_t *mask = self->keystream + (size_t)index_of(self, counter) * BLOCK_BYTES;
    for (int at = 0; at < BLOCK_BYTES; at++)
      output[at] = input[at] ^ mask[at];
    write_number(counter + COUNTER_START, read_number(counter + COUNTER_START) + 1);
    if (self->blocks_expected > 0) self->blocks_expected--;
  }
}

static void encrypt_block(const uint8_t input[BLOCK_BYTES], uint8_t output[BLOCK_BYTES],
                          const void *key) {
  static const uint8_t ZEROS[BLOCK_BYTES];
  run_counter_mode(ZEROS, output, 1, key, input);
}

gcm_stream *gcm_stream_new(session *counter_mode, bytes iv) {
  gcm_stream *self = OPENSSL_zalloc(sizeof *self);
  if (!self) return NULL;
  self->counter_mode = counter_mode;
  self->gcm = CRYPTO_gcm128_new(self, encrypt_block);
  if (self->gcm) CRYPTO_gcm128_setiv(self->gcm, iv.data, iv.length);
  if (self->gcm && !self->failed) return self;
  gcm_stream_free(self);
  return NULL;
}

void gcm_stream_free(gcm_stream *self) {
  if (!self) return;
  CRYPTO_gcm128_release(self->gcm);
  OPENSSL_clear_free(self->keystream, self->blocks_held * BLOCK_BYTES);
  OPENSSL_free(self);
}

bool gcm_stream_associate(gcm_stream *self, bytes associated) {
  return CRYPTO_gcm128_aad(self->gcm, associated.data, associated.length) == 0 ||
         FAIL("associated data must come before the payload");
}

bool gcm_stream_crypt(gcm_stream *self, bool encrypts, bytes input, uint8_t *output) {
  self->blocks_expected = input.length / BLOCK_BYTES;
  if ((encrypts ? CRYPTO_gcm128_encrypt_ctr32 : CRYPTO_gcm128_decrypt_ctr32)(
          self->gcm, input.data, output, input.length, run_counter_mode) != 0)
    self->failed = !FAIL("the message is too long for GCM");
  if (self->failed) OPENSSL_cleanse(output, input.length);
  return !self->failed;
}

bool gcm_stream_tag(gcm_stream *self, uint8_t tag[GCM_TAG_BYTES]) {
  CRYPTO_gcm128_tag(self->gcm, tag, GCM_TAG_BYTES);
  return !self->failed;
}
