// library.h on the OpenSSL inside Node. The thread's error queue is Node's too, which would report
// our leftovers as its own, so every failure clears it.
#include "library.h"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/provider.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cipher.h"

// A named provider is alone in a context of its own, so every cipher comes from it and the rest of
// the process is unaffected. Both are NULL if none is named.
struct library {
  OSSL_LIB_CTX *context;
  OSSL_PROVIDER *provider;
};

struct session {
  cipher cipher; // Its algorithm is NULL if there is none.
  EVP_MAC_CTX *hmac;
  byte_array mac_key; // Empty unless needs_key_again.
  size_t tag_bytes;
};

library *library_open(const char *module, char problem[PROBLEM_BYTES]) {
  library *self = calloc(1, sizeof *self);
  if (!self || !module[0]) return self;
  self->context = OSSL_LIB_CTX_new();
  if (self->context) self->provider = OSSL_PROVIDER_load(self->context, module);
  if (self->provider) return self;
  const char *detail = "";
  ERR_peek_error_data(&detail, NULL);
  snprintf(problem, PROBLEM_BYTES, "OpenSSL cannot load the provider %s: %s", module, detail);
  ERR_clear_error();
  library_close(self);
  return NULL;
}

void library_close(library *self) {
  if (self->provider) OSSL_PROVIDER_unload(self->provider);
  OSSL_LIB_CTX_free(self->context);
  free(self);
}

// Without a key, EVP_MAC_init starts again from the pads that it hashed before. In OpenSSL 3.0.0
// to 3.0.2 it succeeds and does nothing, so every MAC but the first is wrong (its issue 17811).
static bool needs_key_again(void) {
  return OpenSSL_version_num() < 0x30000030;
}

static bool open_hmac(session *self, const session_params *params) {
  if (needs_key_again()) {
    self->mac_key.data = OPENSSL_memdup(params->mac_key.data, params->mac_key.length);
    if (!self->mac_key.data) return false;
    self->mac_key.length = params->mac_key.length;
  }
  EVP_MAC *algorithm = EVP_MAC_fetch(NULL, OSSL_MAC_NAME_HMAC, NULL);
  if (algorithm) self->hmac = EVP_MAC_CTX_new(algorithm);
  EVP_MAC_free(algorithm);
  OSSL_PARAM digest[] = {
      OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, (char *)params->digest_name, 0),
      OSSL_PARAM_END};
  return self->hmac && params->mac_key.length > 0 &&
         EVP_MAC_init(self->hmac, params->mac_key.data, params->mac_key.length, digest) &&
         self->tag_bytes <= EVP_MAC_CTX_get_mac_size(self->hmac);
}

static bool open_session(session *self, library *owner, const session_params *params) {
  self->tag_bytes = params->tag_bytes;
  if (params->cipher_name[0] && !cipher_open(&self->cipher, owner->context, params->cipher_name,
                                             params->key, params->iv_bytes, params->tag_bytes))
    return false;
  if (params->digest_name[0] && (self->cipher.is_aead || !open_hmac(self, params))) return false;
  bool authenticates = self->cipher.is_aead || self->hmac;
  return authenticates == (self->tag_bytes > 0);
}

session *session_new(library *owner, const session_params *params, session_shape *shape) {
  session *self = calloc(1, sizeof *self);
  if (self && open_session(self, owner, params)) {
    *shape = (session_shape){self->cipher.block_bytes, self->cipher.iv_bytes, self->tag_bytes};
    return self;
  }
  ERR_clear_error();
  session_free(self);
  return NULL;
}

void session_free(session *self) {
  if (!self) return;
  cipher_close(&self->cipher);
  EVP_MAC_CTX_free(self->hmac);
  OPENSSL_clear_free(self->mac_key.data, self->mac_key.length);
  free(self);
}

static outcome run_aead(const cipher *aead, const task *work) {
  if (work->encrypts)
    return cipher_seal(aead, work->iv, work->authenticated, work->payload, work->tag)
               ? OUTCOME_OK
               : OUTCOME_FAILED;
  if (cipher_unseal(aead, work->iv, work->authenticated, work->payload, work->tag))
    return OUTCOME_OK;
  memset(work->payload.data, 0, work->payload.length);
  return OUTCOME_BAD_TAG;
}

static bool run_cipher(const session *self, const task *work) {
  return !self->cipher.algorithm ||
         cipher_run(&self->cipher, work->encrypts ? ENCRYPT : DECRYPT, work->iv, work->payload);
}

static bool compute_hmac(session *self, byte_array message, uint8_t mac[EVP_MAX_MD_SIZE]) {
  size_t written = 0;
  return EVP_MAC_init(self->hmac, self->mac_key.data, self->mac_key.length, NULL) &&
         EVP_MAC_update(self->hmac, message.data, message.length) &&
         EVP_MAC_final(self->hmac, mac, &written, EVP_MAX_MD_SIZE) && written >= self->tag_bytes;
}

static bool run_cipher_and_hmac(session *self, const task *work) {
  uint8_t mac[EVP_MAX_MD_SIZE] = {0};
  if (work->encrypts && !run_cipher(self, work)) return false;
  if (!compute_hmac(self, work->authenticated, mac)) return false;
  if (!work->encrypts && !run_cipher(self, work)) return false;
  memcpy(work->tag, mac, self->tag_bytes);
  return true;
}

static outcome run(session *self, const task *work) {
  if (self->cipher.is_aead) return run_aead(&self->cipher, work);
  bool succeeded = self->hmac ? run_cipher_and_hmac(self, work) : run_cipher(self, work);
  return succeeded ? OUTCOME_OK : OUTCOME_FAILED;
}

void library_start(library *self, session *keyed, const task *work) {
  (void)self;
  outcome result = run(keyed, work);
  *work->outcome = result;
  if (result != OUTCOME_OK) ERR_clear_error();
}

void library_finish(library *self) {
  (void)self;
}
