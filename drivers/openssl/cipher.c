// EVP finds the algorithm, but packets go straight to the provider's functions
// (provider-cipher(7)). For each new IV, EVP would look parameters up by name, which costs more
// than a small packet does.
#include "cipher.h"

#include <openssl/core_names.h>
#include <openssl/provider.h>
#include <stdio.h>
#include <string.h>

#define MAX_AEAD_TAG_BYTES 16

static void take_functions(cipher *self, const OSSL_DISPATCH *entry) {
  for (; entry->function_id != 0; entry++) {
    switch (entry->function_id) {
    case OSSL_FUNC_CIPHER_NEWCTX:
      self->new_context = OSSL_FUNC_cipher_newctx(entry);
      break;
    case OSSL_FUNC_CIPHER_FREECTX:
      self->free_context = OSSL_FUNC_cipher_freectx(entry);
      break;
    case OSSL_FUNC_CIPHER_ENCRYPT_INIT:
      self->init[ENCRYPT] = OSSL_FUNC_cipher_encrypt_init(entry);
      break;
    case OSSL_FUNC_CIPHER_DECRYPT_INIT:
      self->init[DECRYPT] = OSSL_FUNC_cipher_decrypt_init(entry);
      break;
    case OSSL_FUNC_CIPHER_UPDATE:
      self->update = OSSL_FUNC_cipher_update(entry);
      break;
    case OSSL_FUNC_CIPHER_FINAL:
      self->final = OSSL_FUNC_cipher_final(entry);
      break;
    case OSSL_FUNC_CIPHER_GET_CTX_PARAMS:
      self->get_params = OSSL_FUNC_cipher_get_ctx_params(entry);
      break;
    case OSSL_FUNC_CIPHER_SET_CTX_PARAMS:
      self->set_params = OSSL_FUNC_cipher_set_ctx_params(entry);
      break;
    }
  }
}

// `names` are synonyms with colons between them.
static bool is_named(const EVP_CIPHER *algorithm, const char *names) {
  char first[64];
  snprintf(first, sizeof first, "%.*s", (int)strcspn(names, ":"), names);
  return EVP_CIPHER_is_a(algorithm, first);
}

static bool find_functions(cipher *self, const OSSL_PROVIDER *provider) {
  int no_cache = 0;
  const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &no_cache);
  if (!all) return false;
  const OSSL_ALGORITHM *each = all;
  while (each->algorithm_names && !is_named(self->algorithm, each->algorithm_names))
    each++;
  if (each->algorithm_names) take_functions(self, each->implementation);
  OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
  return self->new_context && self->free_context && self->init[ENCRYPT] && self->init[DECRYPT] &&
         self->update && self->final && self->get_params && self->set_params;
}

static bool open_context(cipher *self, direction way, void *provider_context, byte_array key) {
  void *context = self->contexts[way] = self->new_context(provider_context);
  unsigned int padding = 0;
  OSSL_PARAM params[3] = {OSSL_PARAM_END, OSSL_PARAM_END, OSSL_PARAM_END};
  params[0] = self->is_aead
                  ? OSSL_PARAM_construct_size_t(OSSL_CIPHER_PARAM_AEAD_IVLEN, &self->iv_bytes)
                  : OSSL_PARAM_construct_uint(OSSL_CIPHER_PARAM_PADDING, &padding);
  // CCM must know both lengths before it gets its key.
  if (self->is_ccm)
    params[1] =
        OSSL_PARAM_construct_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, NULL, self->tag_bytes);
  return context && self->set_params(context, params) &&
         self->init[way](context, key.data, key.length, NULL, 0, NULL);
}

// Other modes do not keep to the room that they are given: key wrap writes 8 bytes past it.
static bool works_in_place(const cipher *self) {
  int mode = EVP_CIPHER_get_mode(self->algorithm);
  if (!self->is_aead) return mode == EVP_CIPH_CBC_MODE || mode == EVP_CIPH_CTR_MODE;
  return mode == EVP_CIPH_GCM_MODE || mode == EVP_CIPH_CCM_MODE ||
         EVP_CIPHER_is_a(self->algorithm, "chacha20-poly1305");
}

bool cipher_open(cipher *self, OSSL_LIB_CTX *providers, const char *name, byte_array key,
                 size_t iv_bytes, size_t tag_bytes) {
  const EVP_CIPHER *algorithm = self->algorithm = EVP_CIPHER_fetch(providers, name, NULL);
  if (!algorithm || key.length != (size_t)EVP_CIPHER_get_key_length(algorithm)) return false;
  self->is_aead = EVP_CIPHER_get_flags(algorithm) & EVP_CIPH_FLAG_AEAD_CIPHER;
  self->is_ccm = EVP_CIPHER_get_mode(algorithm) == EVP_CIPH_CCM_MODE;
  self->iv_bytes = iv_bytes;
  self->tag_bytes = tag_bytes;
  self->block_bytes = EVP_CIPHER_get_block_size(algorithm);
  if (self->block_bytes == 0) return false;
  if (!works_in_place(self) || (self->is_aead && tag_bytes > MAX_AEAD_TAG_BYTES)) return false;
  if (!self->is_ccm && iv_bytes != (size_t)EVP_CIPHER_get_iv_length(algorithm)) return false;

  const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(algorithm);
  if (!provider) return false;
  void *provider_context = OSSL_PROVIDER_get0_provider_ctx(provider);
  return find_functions(self, provider) && open_context(self, ENCRYPT, provider_context, key) &&
         open_context(self, DECRYPT, provider_context, key);
}

void cipher_close(cipher *self) {
  for (direction way = DECRYPT; way <= ENCRYPT; way++)
    if (self->contexts[way]) self->free_context(self->contexts[way]);
  EVP_CIPHER_free(self->algorithm);
}

static bool transform(const cipher *self, void *context, byte_array payload) {
  size_t written = 0;
  return self->update(context, payload.data, &written, payload.length, payload.data,
                      payload.length) &&
         written == payload.length;
}

bool cipher_run(const cipher *self, direction way, const uint8_t *iv, byte_array payload) {
  void *context = self->contexts[way];
  return self->init[way](context, NULL, 0, iv, self->iv_bytes, NULL) &&
         transform(self, context, payload);
}

static bool run_aead(const cipher *self, void *context, byte_array associated, byte_array payload) {
  size_t written = 0;
  // Without an output, an update gives associated data; without an input too, CCM's length.
  if (self->is_ccm && !self->update(context, NULL, &written, payload.length, NULL, payload.length))
    return false;
  return self->update(context, NULL, &written, associated.length, associated.data,
                      associated.length) &&
         transform(self, context, payload) && self->final(context, payload.data, &written, 0);
}

bool cipher_seal(const cipher *self, const uint8_t *iv, byte_array associated, byte_array payload,
                 uint8_t *tag) {
  void *context = self->contexts[ENCRYPT];
  uint64_t made[MAX_AEAD_TAG_BYTES / sizeof(uint64_t)] = {0};
  OSSL_PARAM params[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, made, self->tag_bytes),
                         OSSL_PARAM_END};
  if (!self->init[ENCRYPT](context, NULL, 0, iv, self->iv_bytes, NULL) ||
      !run_aead(self, context, associated, payload) || !self->get_params(context, params))
    return false;
  memcpy(tag, made, self->tag_bytes);
  // A provider skips a parameter that it does not know, and CCM sets no `return_size` to tell by.
  return (made[0] | made[1]) != 0;
}

bool cipher_unseal(const cipher *self, const uint8_t *iv, byte_array associated, byte_array payload,
                   uint8_t *tag) {
  void *context = self->contexts[DECRYPT];
  OSSL_PARAM params[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, tag, self->tag_bytes),
                         OSSL_PARAM_END};
  return self->init[DECRYPT](context, NULL, 0, iv, self->iv_bytes, params) &&
         run_aead(self, context, associated, payload);
}
