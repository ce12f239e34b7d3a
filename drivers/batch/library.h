// What addon.c needs from a crypto library. Each addon links one implementation of this.
#pragma once

#include "arguments.h"

typedef struct library library;
typedef struct session session;

// The names are OpenSSL's. An empty one leaves that half out.
typedef struct {
  char cipher_name[32];
  byte_array key;
  char digest_name[32];
  byte_array mac_key;
  int32_t iv_bytes;
  int32_t tag_bytes;
} session_params;

// `descriptor` and `outcome` mirror addon.ts.
typedef struct {
  int32_t session;
  int32_t encrypts;
  int32_t payload_start;
  int32_t payload_length;
  int32_t auth_start;
  int32_t auth_length;
  int32_t iv_start;
  int32_t tag_start;
  int32_t outcome;
} descriptor;

typedef enum {
  OUTCOME_FAILED,
  OUTCOME_OK,
  OUTCOME_BAD_TAG,
  OUTCOME_INVALID,
  OUTCOME_DECLINED, // The library cannot do this length. The bytes are untouched.
} outcome;

// Which ranges a session uses. Zero stands for no cipher, or no tag.
typedef struct {
  size_t block_bytes;
  size_t iv_bytes;
  size_t tag_bytes;
} session_shape;

// A request whose ranges are checked.
typedef struct {
  bool encrypts;
  byte_array payload;
  byte_array authenticated;
  const uint8_t *iv;
  uint8_t *tag;
  volatile int32_t *outcome;
} task;

#define PROBLEM_BYTES 512

// Returns NULL, and says why in `problem`, if the library cannot run here.
library *library_open(const char *module, char problem[PROBLEM_BYTES]);
void library_close(library *self);

// Returns NULL if the library refuses.
session *session_new(library *owner, const session_params *params, session_shape *shape);
// Wipes the keys. Accepts NULL.
void session_free(session *self);

// Each task's outcome starts as OUTCOME_FAILED, and is final when library_finish returns.
void library_start(library *self, session *keyed, const task *work);
void library_finish(library *self);
