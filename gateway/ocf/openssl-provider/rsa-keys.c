// RSA keys (provider-keymgmt(7)). OpenSSL runs an operation only on keys of the same provider.
#include "rsa.h"

#include <openssl/x509.h>

static rsa_key *new_key(provider *owner) {
  return OPENSSL_memdup(&(rsa_key){.provider = owner}, sizeof(rsa_key));
}

void rsa_key_free(rsa_key *self) {
  if (!self) return;
  EVP_PKEY_free(self->local);
  OPENSSL_clear_free(self->pkcs8, self->pkcs8_bytes);
  OPENSSL_free(self);
}

rsa_key *rsa_key_copy(const rsa_key *self) {
  rsa_key *copy = new_key(self->provider);
  if (!copy) return NULL;
  if (self->local && EVP_PKEY_up_ref(self->local)) copy->local = self->local;
  if (self->pkcs8) copy->pkcs8 = OPENSSL_memdup(self->pkcs8, copy->pkcs8_bytes = self->pkcs8_bytes);
  if (copy->local == self->local && !copy->pkcs8 == !self->pkcs8) return copy;
  rsa_key_free(copy);
  return NULL;
}

static bool encode_if_private(rsa_key *self) {
  if (!RSA_get0_p(EVP_PKEY_get0_RSA(self->local))) return true;
  PKCS8_PRIV_KEY_INFO *info = EVP_PKEY2PKCS8(self->local);
  int length = info ? i2d_PKCS8_PRIV_KEY_INFO(info, &self->pkcs8) : 0;
  PKCS8_PRIV_KEY_INFO_free(info);
  if (length > 0) self->pkcs8_bytes = length;
  return length > 0;
}

static bool finish_key(rsa_key *self) {
  return EVP_PKEY_get0_RSA(self->local) && encode_if_private(self);
}

static int import(rsa_key *self, int selection, const OSSL_PARAM params[]) {
  if (self->local) return FAIL("an RSA key cannot be changed");
  EVP_PKEY_CTX *maker = EVP_PKEY_CTX_new_from_name(self->provider->local, "RSA", NULL);
  bool succeeded = maker && EVP_PKEY_fromdata_init(maker) > 0 &&
                   EVP_PKEY_fromdata(maker, &self->local, selection, (OSSL_PARAM *)params) > 0;
  EVP_PKEY_CTX_free(maker);
  return succeeded && finish_key(self);
}

static int export(rsa_key *self, int selection, OSSL_CALLBACK *receive, void *argument) {
  return self->local && EVP_PKEY_export(self->local, selection, receive, argument);
}

static const OSSL_PARAM *key_params(void) {
  static const OSSL_PARAM PARAMS[] = {OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_N, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_E, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_D, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_FACTOR1, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_FACTOR2, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_EXPONENT1, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_EXPONENT2, NULL, 0),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_COEFFICIENT1, NULL, 0),
                                      OSSL_PARAM_END};
  return PARAMS;
}

static int get_params(rsa_key *self, OSSL_PARAM params[]) {
  return self->local && EVP_PKEY_get_params(self->local, params);
}

static int has(const rsa_key *self, int selection) {
  if (!self) return false;
  if (selection & OSSL_KEYMGMT_SELECT_PRIVATE_KEY) return self->pkcs8 != NULL;
  return self->local || !(selection & OSSL_KEYMGMT_SELECT_PUBLIC_KEY);
}

static int match(const rsa_key *one, const rsa_key *other, int selection) {
  return !(selection & OSSL_KEYMGMT_SELECT_KEYPAIR) || EVP_PKEY_eq(one->local, other->local) == 1;
}

static int validate(const rsa_key *self, int selection, int depth UNUSED) {
  if (!(selection & OSSL_KEYMGMT_SELECT_KEYPAIR)) return true;
  EVP_PKEY_CTX *checker = EVP_PKEY_CTX_new_from_pkey(self->provider->local, self->local, NULL);
  bool is_private = selection & OSSL_KEYMGMT_SELECT_PRIVATE_KEY;
  bool is_valid = checker && (is_private ? EVP_PKEY_check : EVP_PKEY_public_check)(checker) == 1;
  EVP_PKEY_CTX_free(checker);
  return is_valid;
}

static rsa_operation *start_generating(provider *owner, int selection UNUSED,
                                       const OSSL_PARAM params[]) {
  rsa_operation *self = rsa_operation_new(owner);
  if (!self) return NULL;
  self->local = EVP_PKEY_CTX_new_from_name(owner->local, "RSA", NULL);
  if (self->local && EVP_PKEY_keygen_init(self->local) > 0 &&
      rsa_operation_set_params(self, params))
    return self;
  rsa_operation_free(self);
  return NULL;
}

static const OSSL_PARAM *generation_params(rsa_operation *self UNUSED, provider *owner UNUSED) {
  static const OSSL_PARAM PARAMS[] = {OSSL_PARAM_size_t(OSSL_PKEY_PARAM_RSA_BITS, NULL),
                                      OSSL_PARAM_size_t(OSSL_PKEY_PARAM_RSA_PRIMES, NULL),
                                      OSSL_PARAM_BN(OSSL_PKEY_PARAM_RSA_E, NULL, 0),
                                      OSSL_PARAM_END};
  return PARAMS;
}

static rsa_key *generate(rsa_operation *self, OSSL_CALLBACK *progress UNUSED,
                         void *argument UNUSED) {
  rsa_key *key = new_key(self->provider);
  if (key && EVP_PKEY_generate(self->local, &key->local) > 0 && finish_key(key)) return key;
  rsa_key_free(key);
  return NULL;
}

const OSSL_DISPATCH rsa_keys[] = {FUNCTION(KEYMGMT_NEW, new_key),
                                  FUNCTION(KEYMGMT_FREE, rsa_key_free),
                                  FUNCTION(KEYMGMT_IMPORT, import),
                                  FUNCTION(KEYMGMT_IMPORT_TYPES, key_params),
                                  FUNCTION(KEYMGMT_EXPORT, export),
                                  FUNCTION(KEYMGMT_EXPORT_TYPES, key_params),
                                  FUNCTION(KEYMGMT_GET_PARAMS, get_params),
                                  FUNCTION(KEYMGMT_GETTABLE_PARAMS, key_params),
                                  FUNCTION(KEYMGMT_HAS, has),
                                  FUNCTION(KEYMGMT_MATCH, match),
                                  FUNCTION(KEYMGMT_VALIDATE, validate),
                                  FUNCTION(KEYMGMT_GEN_INIT, start_generating),
                                  FUNCTION(KEYMGMT_GEN_SET_PARAMS, rsa_operation_set_params),
                                  FUNCTION(KEYMGMT_GEN_SETTABLE_PARAMS, generation_params),
                                  FUNCTION(KEYMGMT_GEN, generate),
                                  FUNCTION(KEYMGMT_GEN_CLEANUP, rsa_operation_free),
                                  {0}};
