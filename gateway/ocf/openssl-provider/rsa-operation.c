// What RSA signatures and RSA encryption share.
#include "rsa.h"

rsa_operation *rsa_operation_new(provider *owner) {
  return OPENSSL_memdup(&(rsa_operation){.provider = owner}, sizeof(rsa_operation));
}

void rsa_operation_free(rsa_operation *self) {
  if (!self) return;
  EVP_MD_CTX_free(self->digest);
  EVP_PKEY_CTX_free(self->local);
  rsa_key_free(self->key);
  OPENSSL_free(self);
}

static bool copy_parts(rsa_operation *copy, const rsa_operation *self) {
  if (self->key && !(copy->key = rsa_key_copy(self->key))) return false;
  if (self->local && !(copy->local = EVP_PKEY_CTX_dup(self->local))) return false;
  return !self->digest ||
         ((copy->digest = EVP_MD_CTX_new()) && EVP_MD_CTX_copy_ex(copy->digest, self->digest));
}

rsa_operation *rsa_operation_copy(const rsa_operation *self) {
  rsa_operation *copy = rsa_operation_new(self->provider);
  if (copy && copy_parts(copy, self)) return copy;
  rsa_operation_free(copy);
  return NULL;
}

bool rsa_operation_init(rsa_operation *self, const rsa_key *key, rsa_local_init *init,
                        const OSSL_PARAM params[]) {
  if (key) {
    rsa_key_free(self->key);
    EVP_PKEY_CTX_free(self->local);
    self->key = rsa_key_copy(key);
    self->local = EVP_PKEY_CTX_new_from_pkey(self->provider->local, key->local, NULL);
    if (!self->key || !self->local || init(self->local, NULL) <= 0) return false;
  }
  if (!self->key || !self->local) return FAIL("no key is set");
  if (EVP_PKEY_get_size(self->key->local) <= 0) return FAIL("the RSA key has no modulus");
  if (rsa_modulus_bytes(self) > MAX_MODULUS_BYTES) return FAIL("the RSA key is too large");
  return rsa_operation_set_params(self, params);
}

int rsa_operation_get_params(rsa_operation *self, OSSL_PARAM params[]) {
  return self->local && EVP_PKEY_CTX_get_params(self->local, params) > 0;
}

int rsa_operation_set_params(rsa_operation *self, const OSSL_PARAM params[]) {
  return !params || (self->local && EVP_PKEY_CTX_set_params(self->local, params) > 0);
}

size_t rsa_modulus_bytes(const rsa_operation *self) {
  return EVP_PKEY_get_size(self->key->local);
}

bool rsa_digest_param(const rsa_operation *self, const char *name, EVP_MD **digest) {
  char chosen[64] = "";
  OSSL_PARAM asked[] = {OSSL_PARAM_utf8_string(name, chosen, sizeof chosen), OSSL_PARAM_END};
  *digest = NULL;
  if (EVP_PKEY_CTX_get_params(self->local, asked) <= 0) return false;
  return !chosen[0] || (*digest = EVP_MD_fetch(self->provider->local, chosen, NULL));
}

bool rsa_private(const rsa_operation *self, const uint8_t *input, uint8_t *output) {
  const rsa_key *key = self->key;
  if (!key->pkcs8) return FAIL("this needs a private key with its prime factors");
  return service_rsa_private(self->provider->service, (bytes){key->pkcs8, key->pkcs8_bytes},
                             (bytes){input, rsa_modulus_bytes(self)}, output);
}
