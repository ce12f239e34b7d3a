// RFC 8017 §5.1.2 on the numbers of the OpenSSL inside Node, marked as secret. Node's own RSA
// cannot do it, since that needs the public exponent, and BigInt's time depends on its values.
#include <openssl/bn.h>
#include <openssl/err.h>

#include "arguments.h"

enum { BASE, P, Q, DP, DQ, Q_INVERSE, INPUTS };
enum { MOD_P = INPUTS, MOD_Q, VALUE, NUMBERS };

#define FAILED "OpenSSL cannot compute with these numbers"

static bool read_numbers(BIGNUM *numbers[NUMBERS], const byte_array inputs[INPUTS], BN_CTX *pool) {
  for (int index = 0; index < NUMBERS; index++) {
    BIGNUM *number = numbers[index] = BN_CTX_get(pool);
    if (!number) return false;
    BN_set_flags(number, BN_FLG_CONSTTIME);
    if (index < INPUTS && !BN_bin2bn(inputs[index].data, inputs[index].length, number))
      return false;
  }
  return true;
}

// Returns the problem, or NULL.
static const char *compute(BIGNUM *n[NUMBERS], BN_CTX *pool) {
  BIGNUM *value = n[VALUE];
  if (!BN_mod_mul(value, n[Q], n[Q_INVERSE], n[P], pool)) return FAILED;
  // A result that is right modulo only one prime would give that prime away.
  if (!BN_is_one(value)) return "qInverse is not the inverse of q modulo p";
  // Adding p first keeps the difference positive, so nothing branches on which half is larger.
  bool succeeded = BN_mod_exp_mont_consttime(n[MOD_P], n[BASE], n[DP], n[P], pool, NULL) &&
                   BN_mod_exp_mont_consttime(n[MOD_Q], n[BASE], n[DQ], n[Q], pool, NULL) &&
                   BN_mod(value, n[MOD_Q], n[P], pool) && BN_uadd(n[MOD_P], n[MOD_P], n[P]) &&
                   BN_usub(n[MOD_P], n[MOD_P], value) &&
                   BN_mod_mul(n[MOD_P], n[MOD_P], n[Q_INVERSE], n[P], pool) &&
                   BN_mul(value, n[MOD_P], n[Q], pool) && BN_uadd(value, value, n[MOD_Q]);
  return succeeded ? NULL : FAILED;
}

// As long as the modulus.
static napi_value to_buffer(napi_env env, BIGNUM *n[NUMBERS], BN_CTX *pool) {
  BIGNUM *modulus = BN_CTX_get(pool);
  if (!modulus || !BN_mul(modulus, n[P], n[Q], pool)) return NULL;
  int length = BN_num_bytes(modulus);
  void *data;
  napi_value buffer;
  if (napi_create_buffer(env, length, &data, &buffer) != napi_ok) return NULL;
  return BN_bn2binpad(n[VALUE], data, length) == length ? buffer : NULL;
}

static napi_value mod_exp_crt(napi_env env, napi_callback_info info) {
  napi_value args[INPUTS], result = NULL;
  byte_array inputs[INPUTS];
  if (!get_arguments(env, info, INPUTS, args)) return NULL;
  for (int index = 0; index < INPUTS; index++)
    if (!get_bytes(env, args[index], &inputs[index])) return NULL;

  const char *problem = FAILED;
  BN_CTX *pool = BN_CTX_new();
  if (pool) {
    BIGNUM *numbers[NUMBERS];
    BN_CTX_start(pool);
    if (read_numbers(numbers, inputs, pool)) problem = compute(numbers, pool);
    if (!problem) result = to_buffer(env, numbers, pool);
    BN_CTX_end(pool);
    BN_CTX_free(pool); // Wipes its numbers.
  }
  if (result) return result;
  // The thread's error queue is Node's too.
  ERR_clear_error();
  napi_throw_error(env, NULL, problem ? problem : FAILED);
  return NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor function = {.utf8name = "modExpCrt", .method = mod_exp_crt};
  if (napi_define_properties(env, exports, 1, &function) == napi_ok) return exports;
  napi_throw_error(env, NULL, "the addon cannot define its function");
  return NULL;
}
