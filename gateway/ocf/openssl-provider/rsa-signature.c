// RSA signatures (provider-signature(7)), in the encodings of RFC 8017 §9.
#include "rsa.h"

#include <openssl/x509.h>

static bool pad_digest_info(uint8_t *padded, int size, const EVP_MD *digest, bytes hash) {
  X509_SIG *info = X509_SIG_new();
  if (!info) return false;
  X509_ALGOR *identifier;
  ASN1_OCTET_STRING *value;
  X509_SIG_getm(info, &identifier, &value);
  uint8_t *encoded = NULL;
  int length = 0;
  if (X509_ALGOR_set0(identifier, OBJ_nid2obj(EVP_MD_get_type(digest)), V_ASN1_NULL, NULL) &&
      ASN1_OCTET_STRING_set(value, hash.data, hash.length))
    length = i2d_X509_SIG(info, &encoded);
  bool succeeded = length > 0 && RSA_padding_add_PKCS1_type_1(padded, size, encoded, length) > 0;
  OPENSSL_free(encoded);
  X509_SIG_free(info);
  return succeeded;
}

static bool pad_pss(const rsa_operation *self, uint8_t *padded, const EVP_MD *digest, bytes hash) {
  EVP_MD *mask_digest = NULL;
  RSA *key = (RSA *)EVP_PKEY_get0_RSA(self->key->local);
  int salt_bytes = 0;
  bool succeeded =
      digest && key && rsa_digest_param(self, OSSL_SIGNATURE_PARAM_MGF1_DIGEST, &mask_digest) &&
      EVP_PKEY_CTX_get_rsa_pss_saltlen(self->local, &salt_bytes) > 0 &&
      RSA_padding_add_PKCS1_PSS_mgf1(key, padded, hash.data, digest, mask_digest, salt_bytes) > 0;
  EVP_MD_free(mask_digest);
  return succeeded;
}

static bool pad(const rsa_operation *self, uint8_t *padded, const EVP_MD *digest, bytes input) {
  int size = rsa_modulus_bytes(self), mode = 0;
  if (input.length > (size_t)size || (digest && input.length != (size_t)EVP_MD_get_size(digest)))
    return FAIL("cannot sign an input of %zu bytes with this key and digest", input.length);
  if (EVP_PKEY_CTX_get_rsa_padding(self->local, &mode) <= 0) return false;
  switch (mode) {
  case RSA_PKCS1_PADDING:
    if (digest && !EVP_MD_is_a(digest, "MD5-SHA1"))
      return pad_digest_info(padded, size, digest, input);
    return RSA_padding_add_PKCS1_type_1(padded, size, input.data, input.length) > 0;
  case RSA_PKCS1_PSS_PADDING:
    return pad_pss(self, padded, digest, input);
  case RSA_NO_PADDING:
    return RSA_padding_add_none(padded, size, input.data, input.length) > 0;
  default:
    return FAIL("a signature's padding must be pkcs1, pss or none");
  }
}

static int sign(rsa_operation *self, uint8_t *signature, size_t *written, size_t room,
                const uint8_t *input, size_t length) {
  *written = rsa_modulus_bytes(self);
  if (!signature) return true;
  if (room < *written) return FAIL("the signature needs %zu bytes", *written);
  uint8_t padded[MAX_MODULUS_BYTES] = {0};
  EVP_MD *digest;
  if (!rsa_digest_param(self, OSSL_SIGNATURE_PARAM_DIGEST, &digest)) return false;
  bool is_padded = pad(self, padded, digest, (bytes){input, length});
  EVP_MD_free(digest);
  return is_padded && rsa_private(self, padded, signature);
}

static int verify(rsa_operation *self, const uint8_t *signature, size_t signature_bytes,
                  const uint8_t *input, size_t length) {
  return EVP_PKEY_verify(self->local, signature, signature_bytes, input, length) == 1;
}

static int recover(rsa_operation *self, uint8_t *output, size_t *written, size_t room,
                   const uint8_t *signature, size_t signature_bytes) {
  *written = room;
  return EVP_PKEY_verify_recover(self->local, output, written, signature, signature_bytes) == 1;
}

static int sign_init(rsa_operation *self, rsa_key *key, const OSSL_PARAM params[]) {
  return rsa_operation_init(self, key, EVP_PKEY_sign_init_ex, params);
}

static int verify_init(rsa_operation *self, rsa_key *key, const OSSL_PARAM params[]) {
  return rsa_operation_init(self, key, EVP_PKEY_verify_init_ex, params);
}

static int recover_init(rsa_operation *self, rsa_key *key, const OSSL_PARAM params[]) {
  return rsa_operation_init(self, key, EVP_PKEY_verify_recover_init_ex, params);
}

static bool start_digest(rsa_operation *self, const char *name) {
  OSSL_PARAM choice[] = {
      OSSL_PARAM_construct_utf8_string(OSSL_SIGNATURE_PARAM_DIGEST, (char *)name, 0),
      OSSL_PARAM_END};
  if (name && name[0] && !rsa_operation_set_params(self, choice)) return false;
  EVP_MD *digest;
  if (!rsa_digest_param(self, OSSL_SIGNATURE_PARAM_DIGEST, &digest)) return false;
  if (!digest) return FAIL("no digest is set");
  if (!self->digest) self->digest = EVP_MD_CTX_new();
  bool succeeded = self->digest && EVP_DigestInit_ex(self->digest, digest, NULL);
  EVP_MD_free(digest);
  return succeeded;
}

static int digest_sign_init(rsa_operation *self, const char *digest, rsa_key *key,
                            const OSSL_PARAM params[]) {
  return sign_init(self, key, params) && start_digest(self, digest);
}

static int digest_verify_init(rsa_operation *self, const char *digest, rsa_key *key,
                              const OSSL_PARAM params[]) {
  return verify_init(self, key, params) && start_digest(self, digest);
}

static int digest_update(rsa_operation *self, const uint8_t *data, size_t length) {
  return self->digest && EVP_DigestUpdate(self->digest, data, length);
}

static int digest_sign_final(rsa_operation *self, uint8_t *signature, size_t *written,
                             size_t room) {
  uint8_t hash[EVP_MAX_MD_SIZE] = {0};
  unsigned length = 0;
  if (!signature) return sign(self, NULL, written, room, NULL, 0);
  return self->digest && EVP_DigestFinal_ex(self->digest, hash, &length) &&
         sign(self, signature, written, room, hash, length);
}

static int digest_verify_final(rsa_operation *self, const uint8_t *signature,
                               size_t signature_bytes) {
  uint8_t hash[EVP_MAX_MD_SIZE] = {0};
  unsigned length = 0;
  return self->digest && EVP_DigestFinal_ex(self->digest, hash, &length) &&
         verify(self, signature, signature_bytes, hash, length);
}

static const OSSL_PARAM *known_params(rsa_operation *self UNUSED, provider *owner UNUSED) {
  static const OSSL_PARAM PARAMS[] = {
      OSSL_PARAM_octet_string(OSSL_SIGNATURE_PARAM_ALGORITHM_ID, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_SIGNATURE_PARAM_DIGEST, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_SIGNATURE_PARAM_PAD_MODE, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_SIGNATURE_PARAM_MGF1_DIGEST, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_SIGNATURE_PARAM_PSS_SALTLEN, NULL, 0),
      OSSL_PARAM_END};
  return PARAMS;
}

const OSSL_DISPATCH rsa_signature[] = {RSA_OPERATION_FUNCTIONS(SIGNATURE),
                                       FUNCTION(SIGNATURE_SIGN_INIT, sign_init),
                                       FUNCTION(SIGNATURE_SIGN, sign),
                                       FUNCTION(SIGNATURE_VERIFY_INIT, verify_init),
                                       FUNCTION(SIGNATURE_VERIFY, verify),
                                       FUNCTION(SIGNATURE_VERIFY_RECOVER_INIT, recover_init),
                                       FUNCTION(SIGNATURE_VERIFY_RECOVER, recover),
                                       FUNCTION(SIGNATURE_DIGEST_SIGN_INIT, digest_sign_init),
                                       FUNCTION(SIGNATURE_DIGEST_SIGN_UPDATE, digest_update),
                                       FUNCTION(SIGNATURE_DIGEST_SIGN_FINAL, digest_sign_final),
                                       FUNCTION(SIGNATURE_DIGEST_VERIFY_INIT, digest_verify_init),
                                       FUNCTION(SIGNATURE_DIGEST_VERIFY_UPDATE, digest_update),
                                       FUNCTION(SIGNATURE_DIGEST_VERIFY_FINAL, digest_verify_final),
                                       {0}};
