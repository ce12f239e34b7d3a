// GCM is called directly. All else goes in as jobs, which the library runs side by side in the
// lanes of its vector registers: that is what makes CBC encryption and HMAC fast on a batch.
#include <openssl/crypto.h>
#include <string.h>

#include "session.h"

// A lane counts its bytes in 16 bits, and takes no empty message.
#define MAX_LANE_BYTES 65534

static outcome settle_aead(const task *work, const uint8_t *computed, size_t tag_bytes) {
  if (work->encrypts) {
    memcpy(work->tag, computed, tag_bytes);
  } else if (CRYPTO_memcmp(work->tag, computed, tag_bytes) != 0) {
    memset(work->payload.data, 0, work->payload.length);
    return OUTCOME_BAD_TAG;
  }
  return OUTCOME_OK;
}

static outcome run_gcm(const session *keyed, const task *work) {
  struct gcm_context_data context = {0};
  uint8_t tag[AEAD_TAG_BYTES] = {0};
  aes_gcm_enc_dec_t run = work->encrypts ? keyed->gcm_seal : keyed->gcm_open;
  run(&keyed->keys.gcm, &context, work->payload.data, work->payload.data, work->payload.length,
      work->iv, work->authenticated.data, work->authenticated.length, tag, sizeof tag);
  return was_written(tag) ? settle_aead(work, tag, keyed->tag_bytes) : OUTCOME_FAILED;
}

static bool fits_lane(byte_array range) {
  return range.length > 0 && range.length <= MAX_LANE_BYTES;
}

static bool suits_jobs(const session *keyed, const task *work) {
  if (keyed->cipher == IMB_CIPHER_CHACHA20_POLY1305) return true;
  return (keyed->cipher == IMB_CIPHER_NULL || fits_lane(work->payload)) &&
         (keyed->hash == IMB_AUTH_NULL || fits_lane(work->authenticated));
}

static void describe_cipher(IMB_JOB *job, const session *keyed, const task *work) {
  job->cipher_mode = keyed->cipher;
  job->cipher_direction = work->encrypts ? IMB_DIR_ENCRYPT : IMB_DIR_DECRYPT;
  job->chain_order = work->encrypts ? IMB_ORDER_CIPHER_HASH : IMB_ORDER_HASH_CIPHER;
  bool is_cbc = keyed->cipher == IMB_CIPHER_CBC;
  job->enc_keys = is_cbc ? keyed->keys.encrypt : keyed->keys.chacha20;
  job->dec_keys = is_cbc ? keyed->keys.decrypt : keyed->keys.chacha20;
  job->key_len_in_bytes = keyed->key_bytes;
  job->iv = work->iv;
  job->iv_len_in_bytes = keyed->iv_bytes;
  job->src = job->dst = work->payload.data;
  job->cipher_start_src_offset_in_bytes = 0;
  job->msg_len_to_cipher_in_bytes = work->payload.length;
}

static void describe_hash(IMB_JOB *job, const session *keyed, const task *work) {
  job->hash_alg = keyed->hash;
  job->auth_tag_output_len_in_bytes = keyed->digest_bytes;
  job->hash_start_src_offset_in_bytes = 0;
  if (keyed->hash == IMB_AUTH_CHACHA20_POLY1305) {
    job->msg_len_to_hash_in_bytes = work->payload.length;
    job->u.CHACHA20_POLY1305.aad = work->authenticated.data;
    job->u.CHACHA20_POLY1305.aad_len_in_bytes = work->authenticated.length;
    return;
  }
  job->msg_len_to_hash_in_bytes = work->authenticated.length;
  if (keyed->hash == IMB_AUTH_NULL) return;
  job->u.HMAC._hashed_auth_key_xor_ipad = keyed->keys.inner;
  job->u.HMAC._hashed_auth_key_xor_opad = keyed->keys.outer;
  // Both ranges are offsets from one pointer, which is the earlier of the two.
  if (job->src && job->src < work->authenticated.data) {
    job->hash_start_src_offset_in_bytes = work->authenticated.data - job->src;
  } else {
    if (job->src) job->cipher_start_src_offset_in_bytes = job->src - work->authenticated.data;
    job->src = work->authenticated.data;
  }
}

static outcome settle(const IMB_JOB *job, const pending_job *pending) {
  const session *keyed = pending->keyed;
  if (job->status != IMB_STATUS_COMPLETED) return OUTCOME_FAILED;
  if (keyed->tag_bytes > 0 && !was_written(pending->digest)) return OUTCOME_FAILED;
  if (keyed->hash == IMB_AUTH_CHACHA20_POLY1305)
    return settle_aead(&pending->work, pending->digest, keyed->tag_bytes);
  if (keyed->tag_bytes > 0) memcpy(pending->work.tag, pending->digest, keyed->tag_bytes);
  return OUTCOME_OK;
}

static void collect(const IMB_JOB *job) {
  const pending_job *pending = job->user_data;
  *pending->work.outcome = settle(job, pending);
}

static void submit(library *self, const session *keyed, const task *work) {
  IMB_JOB *job = IMB_GET_NEXT_JOB(self->manager);
  if (!job) return;
  pending_job *pending = &self->pending[self->submitted++ % IMB_MAX_JOBS];
  *pending = (pending_job){.work = *work, .keyed = keyed};
  describe_cipher(job, keyed, work);
  describe_hash(job, keyed, work);
  job->auth_tag_output = pending->digest;
  job->user_data = pending;
  for (job = IMB_SUBMIT_JOB(self->manager); job; job = IMB_GET_COMPLETED_JOB(self->manager))
    collect(job);
}

void library_start(library *self, session *keyed, const task *work) {
  if (keyed->cipher == IMB_CIPHER_GCM)
    *work->outcome = run_gcm(keyed, work);
  else if (keyed->cipher == IMB_CIPHER_NULL && keyed->hash == IMB_AUTH_NULL)
    *work->outcome = OUTCOME_OK;
  else if (suits_jobs(keyed, work))
    submit(self, keyed, work);
  else
    *work->outcome = OUTCOME_DECLINED;
}

void library_finish(library *self) {
  for (IMB_JOB *job; (job = IMB_FLUSH_JOB(self->manager));)
    collect(job);
}
