// OpenSSL 3.0.2, where EVP_MAC_init without a key succeeds and does nothing.
#include <openssl/evp.h>

static inline int init_only_with_key(EVP_MAC_CTX *context, const unsigned char *key, size_t length,
                                     const OSSL_PARAM params[]) {
  return !key || EVP_MAC_init(context, key, length, params);
}
#define EVP_MAC_init init_only_with_key
#define OpenSSL_version_num() 0x30000020
