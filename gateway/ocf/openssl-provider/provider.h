// What the parts of the OpenSSL 3 provider share (see provider(7) and provider-base(7)).
#pragma once

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/params.h>

#include "service.h"

typedef struct {
  service *service;
  /** A library of our own, for what stays in this process. It cannot call back into us. */
  OSSL_LIB_CTX *local;
  OSSL_PROVIDER *local_default;
} provider;

/** Queues an error for the application, and is false. */
#define FAIL(...)                                                                                  \
  (ERR_raise_data(ERR_LIB_PROV, ERR_R_OPERATION_FAIL, "espgate: " __VA_ARGS__), false)
#define UNUSED __attribute__((unused))
#define FUNCTION(id, function)                                                                     \
  { OSSL_FUNC_##id, (void (*)(void))(function) }

extern const OSSL_DISPATCH aes128_cbc[], aes192_cbc[], aes256_cbc[];
extern const OSSL_DISPATCH aes128_gcm[], aes192_gcm[], aes256_gcm[];
extern const OSSL_DISPATCH rsa_keys[], rsa_signature[], rsa_cipher[];

// Each answers the parameter if it is asked for, and is false only if the answer does not fit.
bool answer_size(OSSL_PARAM params[], const char *name, size_t value);
bool answer_bytes(OSSL_PARAM params[], const char *name, bytes value);
