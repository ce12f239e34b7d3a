// The entry of the provider: its settings and its list of algorithms.
#include "provider.h"

#include <openssl/provider.h>
#include <stdlib.h>

#define DEFAULT_SOCKET "/run/espgate/crypto.sock"
#define ALGORITHM(names, functions)                                                                \
  { names, "provider=espgate", functions, NULL }

// The names must be those of OpenSSL's default provider, or the two would not be alternatives.
static const OSSL_ALGORITHM CIPHERS[] = {
    ALGORITHM("AES-128-CBC:AES128:2.16.840.1.101.3.4.1.2", aes128_cbc),
    ALGORITHM("AES-192-CBC:AES192:2.16.840.1.101.3.4.1.22", aes192_cbc),
    ALGORITHM("AES-256-CBC:AES256:2.16.840.1.101.3.4.1.42", aes256_cbc),
    ALGORITHM("AES-128-GCM:id-aes128-GCM:2.16.840.1.101.3.4.1.6", aes128_gcm),
    ALGORITHM("AES-192-GCM:id-aes192-GCM:2.16.840.1.101.3.4.1.26", aes192_gcm),
    ALGORITHM("AES-256-GCM:id-aes256-GCM:2.16.840.1.101.3.4.1.46", aes256_gcm),
    {0}};
#define RSA_NAMES "RSA:rsaEncryption:1.2.840.113549.1.1.1"
static const OSSL_ALGORITHM KEY_TYPES[] = {ALGORITHM(RSA_NAMES, rsa_keys), {0}};
static const OSSL_ALGORITHM SIGNATURES[] = {ALGORITHM(RSA_NAMES, rsa_signature), {0}};
static const OSSL_ALGORITHM KEY_CIPHERS[] = {ALGORITHM(RSA_NAMES, rsa_cipher), {0}};

bool answer_size(OSSL_PARAM params[], const char *name, size_t value) {
  OSSL_PARAM *asked = OSSL_PARAM_locate(params, name);
  return !asked || OSSL_PARAM_set_size_t(asked, value);
}

bool answer_bytes(OSSL_PARAM params[], const char *name, bytes value) {
  OSSL_PARAM *asked = OSSL_PARAM_locate(params, name);
  if (!asked) return true;
  return asked->data_type == OSSL_PARAM_OCTET_PTR
             ? OSSL_PARAM_set_octet_ptr(asked, value.data, value.length)
             : OSSL_PARAM_set_octet_string(asked, value.data, value.length);
}

static const OSSL_ALGORITHM *query(provider *owner UNUSED, int operation, int *no_cache) {
  *no_cache = 0;
  switch (operation) {
  case OSSL_OP_CIPHER:
    return CIPHERS;
  case OSSL_OP_KEYMGMT:
    return KEY_TYPES;
  case OSSL_OP_SIGNATURE:
    return SIGNATURES;
  case OSSL_OP_ASYM_CIPHER:
    return KEY_CIPHERS;
  default:
    return NULL;
  }
}

static int get_params(provider *owner UNUSED, OSSL_PARAM params[]) {
  OSSL_PARAM *name = OSSL_PARAM_locate(params, OSSL_PROV_PARAM_NAME);
  return (!name || OSSL_PARAM_set_utf8_ptr(name, "espgate crypto service")) &&
         answer_size(params, OSSL_PROV_PARAM_STATUS, 1);
}

static void teardown(provider *self) {
  service_free(self->service);
  if (self->local_default) OSSL_PROVIDER_unload(self->local_default);
  OSSL_LIB_CTX_free(self->local);
  OPENSSL_free(self);
}

/** Keys go to this socket, so a set-user-ID program does not take it from its caller. */
static const char *socket_path(const OSSL_CORE_HANDLE *core, const OSSL_DISPATCH *offered) {
  const char *path = secure_getenv("ESPGATE_CRYPTO_SOCKET");
  if (path && path[0]) return path;
  path = DEFAULT_SOCKET;
  OSSL_PARAM setting[] = {OSSL_PARAM_utf8_ptr("socket", &path, 0), OSSL_PARAM_END};
  for (; offered->function_id != 0; offered++)
    if (offered->function_id == OSSL_FUNC_CORE_GET_PARAMS &&
        !OSSL_FUNC_core_get_params(offered)(core, setting))
      return NULL;
  return path;
}

static const OSSL_DISPATCH FUNCTIONS[] = {FUNCTION(PROVIDER_QUERY_OPERATION, query),
                                          FUNCTION(PROVIDER_GET_PARAMS, get_params),
                                          FUNCTION(PROVIDER_TEARDOWN, teardown),
                                          {0}};

__attribute__((visibility("default"))) int OSSL_provider_init(const OSSL_CORE_HANDLE *core,
                                                              const OSSL_DISPATCH *offered,
                                                              const OSSL_DISPATCH **functions,
                                                              void **context) {
  provider *self = OPENSSL_zalloc(sizeof *self);
  if (!self) return 0;
  const char *path = socket_path(core, offered);
  if (path) self->service = service_new(path);
  self->local = OSSL_LIB_CTX_new();
  if (self->local) self->local_default = OSSL_PROVIDER_load(self->local, "default");
  if (!self->service || !self->local_default) {
    teardown(self);
    return 0;
  }
  *functions = FUNCTIONS;
  *context = self;
  return 1;
}
