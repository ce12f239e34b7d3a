// The client of the crypto service (docs/reference/crypto-service.md). Threads may share one: they
// take turns.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MAX_MESSAGE_BYTES = 262140, BLOCK_BYTES = 16, GCM_IV_BYTES = 12, GCM_TAG_BYTES = 16 };

typedef struct service service;

typedef struct {
  const uint8_t *data;
  size_t length;
} bytes;

typedef enum { AES_CBC, AES_CTR, AES_GCM } algorithm;

/** It keeps its key, because the service forgets a session with its connection. */
typedef struct {
  service *service;
  algorithm algorithm;
  uint8_t key[32];
  size_t key_bytes;
  bool has_key;
  uint32_t id;
  uint64_t connection; // The one on which `id` is valid, or 0.
} session;

typedef struct {
  bool encrypts;
  bytes iv, associated, input;
  uint8_t *output; // As long as the input, which it may overlap. Written only on success.
  uint8_t *tag;    // GCM only: written by encryption, read by decryption.
} message;

typedef enum { DONE, BAD_TAG, FAILED } outcome;

/** Connects at first use. Whatever fails here or below leaves its reason in OpenSSL's queue. */
service *service_new(const char *path);
void service_free(service *self);

bool session_set_key(session *self, const uint8_t *key, size_t key_bytes);
outcome session_crypt(session *self, const message *request);
/** Frees the service's half and wipes the key. */
void session_close(session *self);

/** RSA without padding. `input` and `output` are as long as the modulus. */
bool service_rsa_private(service *self, bytes pkcs8, bytes input, uint8_t *output);
