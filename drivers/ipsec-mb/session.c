#include "session.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define AEAD_IV_BYTES 12
#define HMAC_INNER_PAD 0x36
#define HMAC_OUTER_PAD 0x5c

typedef struct {
  const char *name;
  IMB_HASH_ALG hmac;
  size_t block_bytes;
  size_t digest_bytes;
  hash_one_block_t one_block;
  hash_fn_t whole;
} digest;

typedef struct {
  size_t key_bytes;
  keyexp_t expand;
  aes_gcm_pre_t gcm_expand;
  aes_gcm_enc_dec_t gcm_seal;
  aes_gcm_enc_dec_t gcm_open;
} aes;

static bool hash_padded_key(const digest *hash, byte_array key, uint8_t pad, uint8_t *state) {
  uint8_t block[IMB_SHA_512_BLOCK_SIZE] = {0};
  if (key.length > hash->block_bytes) {
    hash->whole(key.data, key.length, block);
    if (!was_written(block)) return false;
  } else {
    memcpy(block, key.data, key.length);
  }
  for (size_t index = 0; index < hash->block_bytes; index++)
    block[index] ^= pad;
  hash->one_block(block, state);
  explicit_bzero(block, sizeof block);
  return was_written(state);
}

static bool open_hmac(session *self, const IMB_MGR *manager, const session_params *params) {
  const digest digests[] = {
      {"sha1", IMB_AUTH_HMAC_SHA_1, 64, 20, manager->sha1_one_block, manager->sha1},
      {"sha256", IMB_AUTH_HMAC_SHA_256, 64, 32, manager->sha256_one_block, manager->sha256},
      {"sha384", IMB_AUTH_HMAC_SHA_384, 128, 48, manager->sha384_one_block, manager->sha384},
      {"sha512", IMB_AUTH_HMAC_SHA_512, 128, 64, manager->sha512_one_block, manager->sha512},
  };
  if (self->hash != IMB_AUTH_NULL || params->mac_key.length == 0) return false;
  for (const digest *hash = digests; hash < digests + IMB_DIM(digests); hash++) {
    if (strcmp(hash->name, params->digest_name) != 0) continue;
    self->hash = hash->hmac;
    self->digest_bytes = hash->digest_bytes;
    return hash_padded_key(hash, params->mac_key, HMAC_INNER_PAD, self->keys.inner) &&
           hash_padded_key(hash, params->mac_key, HMAC_OUTER_PAD, self->keys.outer);
  }
  return false;
}

static void become_aead(session *self, IMB_CIPHER_MODE cipher, IMB_HASH_ALG hash) {
  self->cipher = cipher;
  self->hash = hash;
  self->iv_bytes = AEAD_IV_BYTES;
  self->digest_bytes = AEAD_TAG_BYTES;
}

static bool names_aes(const session_params *params, const char *mode) {
  char name[sizeof params->cipher_name];
  snprintf(name, sizeof name, "aes-%zu-%s", params->key.length * 8, mode);
  return strcmp(name, params->cipher_name) == 0;
}

// The first rounds of a schedule are the key itself, which may be zeroes.
static bool was_expanded(const uint8_t *schedule) {
  return was_written(schedule + 2 * IMB_AES_BLOCK_SIZE);
}

static bool open_aes(session *self, const aes *sized, const session_params *params) {
  if (names_aes(params, "gcm")) {
    become_aead(self, IMB_CIPHER_GCM, IMB_AUTH_AES_GMAC);
    sized->gcm_expand(params->key.data, &self->keys.gcm);
    self->gcm_seal = sized->gcm_seal;
    self->gcm_open = sized->gcm_open;
    return was_expanded(self->keys.gcm.expanded_keys);
  }
  self->cipher = IMB_CIPHER_CBC;
  self->iv_bytes = IMB_AES_BLOCK_SIZE;
  sized->expand(params->key.data, self->keys.encrypt, self->keys.decrypt);
  return names_aes(params, "cbc") && was_expanded(self->keys.encrypt) &&
         was_expanded(self->keys.decrypt);
}

static bool open_cipher(session *self, const IMB_MGR *manager, const session_params *params) {
  self->key_bytes = params->key.length;
  if (strcmp(params->cipher_name, "chacha20-poly1305") == 0) {
    if (self->key_bytes != sizeof self->keys.chacha20) return false;
    become_aead(self, IMB_CIPHER_CHACHA20_POLY1305, IMB_AUTH_CHACHA20_POLY1305);
    memcpy(self->keys.chacha20, params->key.data, self->key_bytes);
    return true;
  }
  const aes sizes[] = {
      {16, manager->keyexp_128, manager->gcm128_pre, manager->gcm128_enc, manager->gcm128_dec},
      {24, manager->keyexp_192, manager->gcm192_pre, manager->gcm192_enc, manager->gcm192_dec},
      {32, manager->keyexp_256, manager->gcm256_pre, manager->gcm256_enc, manager->gcm256_dec},
  };
  for (const aes *sized = sizes; sized < sizes + IMB_DIM(sizes); sized++)
    if (sized->key_bytes == self->key_bytes) return open_aes(self, sized, params);
  return false;
}

static bool open_session(session *self, const IMB_MGR *manager, const session_params *params) {
  memset(self, 0, sizeof *self);
  self->cipher = IMB_CIPHER_NULL;
  self->hash = IMB_AUTH_NULL;
  self->tag_bytes = params->tag_bytes;
  if (params->cipher_name[0] && !open_cipher(self, manager, params)) return false;
  if (params->digest_name[0] && !open_hmac(self, manager, params)) return false;
  return self->iv_bytes == (size_t)params->iv_bytes && self->tag_bytes <= self->digest_bytes &&
         (self->tag_bytes > 0) == (self->hash != IMB_AUTH_NULL);
}

session *session_new(library *owner, const session_params *params, session_shape *shape) {
  session *self = aligned_alloc(_Alignof(session), sizeof *self);
  if (!self || !open_session(self, owner->manager, params)) {
    session_free(self);
    return NULL;
  }
  *shape = (session_shape){0, self->iv_bytes, self->tag_bytes};
  if (self->cipher != IMB_CIPHER_NULL)
    shape->block_bytes = self->cipher == IMB_CIPHER_CBC ? IMB_AES_BLOCK_SIZE : 1;
  return self;
}

void session_free(session *self) {
  if (self) explicit_bzero(self, sizeof *self);
  free(self);
}
