// RSA. Only the private-key exponentiation goes to the service. Padding, public-key operations and
// the meaning of every parameter stay with OpenSSL's default provider, in this process.
#pragma once

// OpenSSL 3 offers its padding routines under no other names than the deprecated ones.
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/rsa.h>

#include "provider.h"

enum { MAX_MODULUS_BYTES = OPENSSL_RSA_MAX_MODULUS_BITS / 8 };

/** It does not change once it has been filled. */
typedef struct {
  provider *provider;
  EVP_PKEY *local;
  uint8_t *pkcs8; // NULL for a public key.
  size_t pkcs8_bytes;
} rsa_key;

/** A signature or an encryption under way. */
typedef struct {
  provider *provider;
  rsa_key *key;        // Its own copy.
  EVP_PKEY_CTX *local; // The same operation in the default provider.
  EVP_MD_CTX *digest;  // Only while a message is being hashed.
} rsa_operation;

typedef int rsa_local_init(EVP_PKEY_CTX *local, const OSSL_PARAM params[]);

rsa_key *rsa_key_copy(const rsa_key *self);
void rsa_key_free(rsa_key *self);

rsa_operation *rsa_operation_new(provider *owner);
rsa_operation *rsa_operation_copy(const rsa_operation *self);
void rsa_operation_free(rsa_operation *self);
/** Without `key`, it starts again with the last one. */
bool rsa_operation_init(rsa_operation *self, const rsa_key *key, rsa_local_init *init,
                        const OSSL_PARAM params[]);
int rsa_operation_get_params(rsa_operation *self, OSSL_PARAM params[]);
int rsa_operation_set_params(rsa_operation *self, const OSSL_PARAM params[]);

size_t rsa_modulus_bytes(const rsa_operation *self);
/** The digest that the parameter `name` holds, or NULL if it holds none. The caller frees it. */
bool rsa_digest_param(const rsa_operation *self, const char *name, EVP_MD **digest);
/** `input` and `output` are as long as the modulus. */
bool rsa_private(const rsa_operation *self, const uint8_t *input, uint8_t *output);

#define RSA_OPERATION_FUNCTIONS(kind)                                                              \
  FUNCTION(kind##_NEWCTX, rsa_operation_new), FUNCTION(kind##_DUPCTX, rsa_operation_copy),         \
      FUNCTION(kind##_FREECTX, rsa_operation_free),                                                \
      FUNCTION(kind##_GET_CTX_PARAMS, rsa_operation_get_params),                                   \
      FUNCTION(kind##_SET_CTX_PARAMS, rsa_operation_set_params),                                   \
      FUNCTION(kind##_GETTABLE_CTX_PARAMS, known_params),                                          \
      FUNCTION(kind##_SETTABLE_CTX_PARAMS, known_params)
