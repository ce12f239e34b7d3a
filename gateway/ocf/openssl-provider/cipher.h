// What CBC and GCM share of provider-cipher(7).
#pragma once

#include "provider.h"

/** Defines the table `name` from a file's `new_context`, `describe` and `CIPHER_FUNCTIONS`. */
#define DEFINE_CIPHER(name, key_bytes)                                                             \
  static void *name##_new(provider *owner) {                                                       \
    return new_context(owner, key_bytes);                                                          \
  }                                                                                                \
  static int name##_describe(OSSL_PARAM params[]) {                                                \
    return describe(params, key_bytes);                                                            \
  }                                                                                                \
  const OSSL_DISPATCH name[] = {FUNCTION(CIPHER_NEWCTX, name##_new),                               \
                                FUNCTION(CIPHER_GET_PARAMS, name##_describe),                      \
                                CIPHER_FUNCTIONS,                                                  \
                                {0}}

/** Up to version 1.2, libssl leaves part of a record's framing to the cipher. We do none. */
static inline bool refuse_tls_records(const OSSL_PARAM params[]) {
  if (!OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_TLS_VERSION) &&
      !OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_AEAD_TLS1_IV_FIXED) &&
      !OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_AEAD_TLS1_AAD))
    return true;
  return FAIL("records of TLS 1.2 and earlier are not supported; use TLS 1.3");
}

static inline bool keep_key_length(const OSSL_PARAM params[], const session *keyed) {
  const OSSL_PARAM *given = OSSL_PARAM_locate_const(params, OSSL_CIPHER_PARAM_KEYLEN);
  size_t length;
  if (!given || (OSSL_PARAM_get_size_t(given, &length) && length == keyed->key_bytes)) return true;
  return FAIL("the key must have %zu bytes", keyed->key_bytes);
}

static inline bool has_room(size_t room, size_t needed) {
  return room >= needed || FAIL("the output needs %zu bytes, but has room for %zu", needed, room);
}
