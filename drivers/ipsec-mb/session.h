// Keys in the forms that Intel's multi-buffer library takes.
#pragma once

// Without LINUX, the header leaves out the alignment that the vector code needs.
#define LINUX
#define NO_COMPAT_IMB_API_053
#include <intel-ipsec-mb.h>
#include <string.h>

#include "library.h"

#if IMB_VERSION_NUM < 0x10000
#error "version 1.0 or later is needed"
#endif

// Not IMB_MAX_TAG_LEN, which is 64 from version 1.5 on: a length that GCM refuses.
#define AEAD_TAG_BYTES 16
#define MAX_DIGEST_BYTES IMB_SHA512_DIGEST_SIZE_IN_BYTES
#define AES_SCHEDULE_BYTES (15 * IMB_AES_BLOCK_SIZE)

// The library's direct calls return nothing, and leave their output alone if they refuse. Their
// error number is one for the whole process, so a call in another thread can clear it. Each output
// therefore starts as zeroes, and a call has failed if its first 16 bytes still are.
static inline bool was_written(const void *output) {
  uint64_t words[2];
  memcpy(words, output, sizeof words);
  return (words[0] | words[1]) != 0;
}

struct session {
  union {
    struct gcm_key_data gcm;
    uint8_t chacha20[32];
    struct {
      uint8_t encrypt[AES_SCHEDULE_BYTES];
      uint8_t decrypt[AES_SCHEDULE_BYTES];
      // The hash's state after each of HMAC's padded keys (RFC 2104 §4).
      uint8_t inner[MAX_DIGEST_BYTES];
      uint8_t outer[MAX_DIGEST_BYTES];
    };
  } keys;
  aes_gcm_enc_dec_t gcm_seal;
  aes_gcm_enc_dec_t gcm_open;
  IMB_CIPHER_MODE cipher;
  IMB_HASH_ALG hash;
  size_t key_bytes;
  size_t iv_bytes;
  size_t digest_bytes;
  size_t tag_bytes;
};

// A job that the library holds. It never writes a tag into the packet itself, since the tag may lie
// inside what another stage still reads.
typedef struct {
  task work;
  const session *keyed;
  uint8_t digest[MAX_DIGEST_BYTES];
} pending_job;

struct library {
  IMB_MGR *manager;
  void (*free_manager)(IMB_MGR *);
  // Jobs come back in the order of submission, and at most IMB_MAX_JOBS are out.
  pending_job pending[IMB_MAX_JOBS];
  size_t submitted;
};
