// GCM for a message that is not one request: the service runs AES-CTR, and OpenSSL's own GCM code
// hashes in this process.
#pragma once

#include "service.h"

typedef struct gcm_stream gcm_stream;

/** `counter_mode` is a keyed AES-CTR session, which must outlive the stream. */
gcm_stream *gcm_stream_new(session *counter_mode, bytes iv);
void gcm_stream_free(gcm_stream *self);

bool gcm_stream_associate(gcm_stream *self, bytes associated);
bool gcm_stream_crypt(gcm_stream *self, bool encrypts, bytes input, uint8_t *output);
bool gcm_stream_tag(gcm_stream *self, uint8_t tag[GCM_TAG_BYTES]);
