// RSA encryption (provider-asym_cipher(7)), in the encodings of RFC 8017 §7.
#include "rsa.h"

#include <string.h>

static int unpad_oaep(const rsa_operation *self, uint8_t *output, const uint8_t *padded, int size) {
  EVP_MD *digest = NULL, *mask_digest = NULL;
  bool has_digests = rsa_digest_param(self, OSSL_ASYM_CIPHER_PARAM_OAEP_DIGEST, &digest) &&
                     rsa_digest_param(self, OSSL_ASYM_CIPHER_PARAM_MGF1_DIGEST, &mask_digest);
  uint8_t *label = NULL;
  int label_bytes = EVP_PKEY_CTX_get0_rsa_oaep_label(self->local, &label);
  int length = !has_digests || label_bytes < 0
                   ? -1
                   : RSA_padding_check_PKCS1_OAEP_mgf1(output, size, padded, size, size, label,
                                                       label_bytes, digest, mask_digest);
  EVP_MD_free(digest);
  EVP_MD_free(mask_digest);
  return length;
}

/** Returns the length of the message, or -1. */
static int unpad(const rsa_operation *self, int mode, uint8_t *output, const uint8_t *padded) {
  int size = rsa_modulus_bytes(self);
  if (mode == RSA_PKCS1_OAEP_PADDING) return unpad_oaep(self, output, padded, size);
  if (mode == RSA_PKCS1_PADDING)
    return RSA_padding_check_PKCS1_type_2(output, size, padded, size, size);
  memcpy(output, padded, size);
  return size;
}

static int decrypt(rsa_operation *self, uint8_t *output, size_t *written, size_t room,
                   const uint8_t *input, size_t length) {
  size_t size = *written = rsa_modulus_bytes(self);
  if (!output) return true;
  int mode = 0;
  if (EVP_PKEY_CTX_get_rsa_padding(self->local, &mode) <= 0) return false;
  if (mode != RSA_PKCS1_OAEP_PADDING && mode != RSA_PKCS1_PADDING && mode != RSA_NO_PADDING)
    return FAIL("the padding must be oaep, pkcs1 or none");
  if (length != size || room < size) return FAIL("input and output need %zu bytes each", size);
  uint8_t padded[MAX_MODULUS_BYTES] = {0};
  if (!rsa_private(self, input, padded)) return false;
  int message_bytes = unpad(self, mode, output, padded);
  OPENSSL_cleanse(padded, size);
  // Without a branch, which would tell an attacker's clock whether the padding was right.
  size_t is_right = message_bytes >= 0;
  *written = message_bytes & -is_right;
  return is_right;
}

static int encrypt(rsa_operation *self, uint8_t *output, size_t *written, size_t room,
                   const uint8_t *input, size_t length) {
  size_t size = *written = rsa_modulus_bytes(self);
  if (output && room < size) return FAIL("the output needs %zu bytes", size);
  return EVP_PKEY_encrypt(self->local, output, written, input, length) == 1;
}

static int encrypt_init(rsa_operation *self, rsa_key *key, const OSSL_PARAM params[]) {
  return rsa_operation_init(self, key, EVP_PKEY_encrypt_init_ex, params);
}

static int decrypt_init(rsa_operation *self, rsa_key *key, const OSSL_PARAM params[]) {
  return rsa_operation_init(self, key, EVP_PKEY_decrypt_init_ex, params);
}

static const OSSL_PARAM *known_params(rsa_operation *self UNUSED, provider *owner UNUSED) {
  static const OSSL_PARAM PARAMS[] = {
      OSSL_PARAM_utf8_string(OSSL_ASYM_CIPHER_PARAM_PAD_MODE, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_ASYM_CIPHER_PARAM_OAEP_DIGEST, NULL, 0),
      OSSL_PARAM_utf8_string(OSSL_ASYM_CIPHER_PARAM_MGF1_DIGEST, NULL, 0),
      OSSL_PARAM_octet_string(OSSL_ASYM_CIPHER_PARAM_OAEP_LABEL, NULL, 0), OSSL_PARAM_END};
  return PARAMS;
}

const OSSL_DISPATCH rsa_cipher[] = {
    RSA_OPERATION_FUNCTIONS(ASYM_CIPHER),   FUNCTION(ASYM_CIPHER_ENCRYPT_INIT, encrypt_init),
    FUNCTION(ASYM_CIPHER_ENCRYPT, encrypt), FUNCTION(ASYM_CIPHER_DECRYPT_INIT, decrypt_init),
    FUNCTION(ASYM_CIPHER_DECRYPT, decrypt), {0}};
