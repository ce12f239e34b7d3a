// Certification path validation (RFC 5280 §6) by the OpenSSL inside Node, which has no call for it.
#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "arguments.h"

enum { CERTIFICATES, FIRST_ANCHOR, CRLS, SECONDS, PASSABLE, ARGUMENTS };
enum { MAX_FAULTS = 64 };

static const napi_type_tag CRL_TAG = {0x6573706761746521, 0x783530392d63726c};

typedef struct {
  // The peer's own first. Each of the others is also in one of the next two lists.
  STACK_OF(X509) * all, *intermediates, *anchors;
  STACK_OF(X509_CRL) * crls;
  int_array passable;
  int fault_count;
  struct {
    int code, depth;
  } faults[MAX_FAULTS];
} validation;

static bool add_fault(validation *job, int code, int depth) {
  if (job->fault_count == MAX_FAULTS) return false;
  job->faults[job->fault_count].code = code;
  job->faults[job->fault_count++].depth = depth;
  return true;
}

// Notes each fault, and goes on only after those that the caller will judge itself.
static int on_step(int is_good, X509_STORE_CTX *context) {
  if (is_good) return 1;
  validation *job = X509_STORE_CTX_get_app_data(context);
  int code = X509_STORE_CTX_get_error(context);
  if (!add_fault(job, code, X509_STORE_CTX_get_error_depth(context))) return 0;
  for (size_t index = 0; index < job->passable.length; index++)
    if (job->passable.data[index] == code) return 1;
  return 0;
}

// Only chooses candidates, whose signatures are checked later. OpenSSL's own test also compares the
// serial number in an authorityKeyIdentifier, which a renewed CA no longer has.
static int may_have_issued(X509_STORE_CTX *context, X509 *child, X509 *issuer) {
  (void)context;
  const ASN1_OCTET_STRING *wanted = X509_get0_authority_key_id(child);
  const ASN1_OCTET_STRING *offered = X509_get0_subject_key_id(issuer);
  return X509_NAME_cmp(X509_get_issuer_name(child), X509_get_subject_name(issuer)) == 0 &&
         (!wanted || !offered || ASN1_OCTET_STRING_cmp(wanted, offered) == 0);
}

// One that OpenSSL cannot read is a fault, whose depth is its place in the list.
static bool read_certificates(napi_env env, napi_value list, int first_anchor, validation *job) {
  uint32_t count;
  if (napi_get_array_length(env, list, &count) != napi_ok || count == 0) return false;
  for (int index = 0; index < (int)count; index++) {
    napi_value item;
    byte_array der;
    if (napi_get_element(env, list, index, &item) != napi_ok || !get_bytes(env, item, &der))
      return false;
    const uint8_t *cursor = der.data;
    X509 *certificate = d2i_X509(NULL, &cursor, der.length);
    if (!certificate) return add_fault(job, X509_V_ERR_UNSPECIFIED, index);
    if (!sk_X509_push(job->all, certificate)) return X509_free(certificate), false;
    if (index == 0 && first_anchor > 0) continue;
    if (!sk_X509_push(index < first_anchor ? job->intermediates : job->anchors, certificate))
      return false;
  }
  return true;
}

// Without a list, revocation is not looked at.
static bool gather_crls(napi_env env, napi_value list, validation *job) {
  uint32_t count;
  bool is_list, is_crl;
  if (napi_is_array(env, list, &is_list) != napi_ok) return false;
  if (!is_list) return true;
  if (napi_get_array_length(env, list, &count) != napi_ok) return false;
  if (!(job->crls = sk_X509_CRL_new_null())) return false;
  for (uint32_t index = 0; index < count; index++) {
    napi_value item;
    void *crl;
    if (napi_get_element(env, list, index, &item) != napi_ok ||
        napi_check_object_type_tag(env, item, &CRL_TAG, &is_crl) != napi_ok || !is_crl ||
        napi_unwrap(env, item, &crl) != napi_ok || !sk_X509_CRL_push(job->crls, crl))
      return false;
  }
  return true;
}

static bool verify(X509_STORE *store, X509_STORE_CTX *context, validation *job, int64_t seconds) {
  X509_STORE_set_check_issued(store, may_have_issued);
  for (int index = 0; index < sk_X509_num(job->anchors); index++)
    if (!X509_STORE_add_cert(store, sk_X509_value(job->anchors, index))) return false;
  if (!X509_STORE_CTX_init(context, store, sk_X509_value(job->all, 0), job->intermediates) ||
      !X509_STORE_CTX_set_app_data(context, job))
    return false;
  X509_STORE_CTX_set_verify_cb(context, on_step);
  X509_STORE_CTX_set0_crls(context, job->crls);
  X509_VERIFY_PARAM *param = X509_STORE_CTX_get0_param(context);
  X509_VERIFY_PARAM_set_time(param, seconds);
  // A host name in a CN is no identity, so no name constraint binds it.
  X509_VERIFY_PARAM_set_hostflags(param, X509_CHECK_FLAG_NEVER_CHECK_SUBJECT);
  unsigned long flags = X509_V_FLAG_PARTIAL_CHAIN | X509_V_FLAG_POLICY_CHECK;
  if (job->crls) flags |= X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL;
  if (!X509_VERIFY_PARAM_set_flags(param, flags) ||
      !X509_VERIFY_PARAM_add0_policy(param, OBJ_nid2obj(NID_any_policy)))
    return false;
  if (X509_verify_cert(context) == 1) return true;
  // It can fail without a word to the callback.
  if (job->fault_count == MAX_FAULTS) job->fault_count--;
  return add_fault(job, X509_V_ERR_APPLICATION_VERIFICATION, 0);
}

static bool append_number(napi_env env, napi_value list, int number) {
  uint32_t length;
  napi_value value;
  return napi_get_array_length(env, list, &length) == napi_ok &&
         napi_create_int32(env, number, &value) == napi_ok &&
         napi_set_element(env, list, length, value) == napi_ok;
}

static int place_of(const X509 *certificate, const validation *job) {
  for (int index = 0; index < sk_X509_num(job->all); index++)
    if (X509_cmp(certificate, sk_X509_value(job->all, index)) == 0) return index;
  return -1;
}

static napi_value answer_of(napi_env env, const validation *job, STACK_OF(X509) * chain) {
  napi_value answer, lists[3];
  const char *names[] = {"path", "codes", "depths"};
  if (napi_create_object(env, &answer) != napi_ok) return NULL;
  for (int index = 0; index < 3; index++)
    if (napi_create_array(env, &lists[index]) != napi_ok ||
        napi_set_named_property(env, answer, names[index], lists[index]) != napi_ok)
      return NULL;
  for (int index = 0; index < sk_X509_num(chain); index++) {
    int place = place_of(sk_X509_value(chain, index), job);
    if (place < 0 || !append_number(env, lists[0], place)) return NULL;
  }
  for (int index = 0; index < job->fault_count; index++)
    if (!append_number(env, lists[1], job->faults[index].code) ||
        !append_number(env, lists[2], job->faults[index].depth))
      return NULL;
  return answer;
}

static napi_value validate(napi_env env, napi_callback_info info) {
  napi_value args[ARGUMENTS], answer = NULL;
  validation job = {0};
  int32_t first_anchor;
  int64_t seconds;
  if (!get_arguments(env, info, ARGUMENTS, args) ||
      !get_int(env, args[FIRST_ANCHOR], &first_anchor) ||
      !get_ints(env, args[PASSABLE], &job.passable))
    return NULL;
  job.all = sk_X509_new_null();
  job.intermediates = sk_X509_new_null();
  job.anchors = sk_X509_new_null();
  X509_STORE *store = X509_STORE_new();
  X509_STORE_CTX *context = X509_STORE_CTX_new();
  if (job.all && job.intermediates && job.anchors && store && context &&
      napi_get_value_int64(env, args[SECONDS], &seconds) == napi_ok &&
      gather_crls(env, args[CRLS], &job) &&
      read_certificates(env, args[CERTIFICATES], first_anchor, &job) &&
      (job.fault_count > 0 || verify(store, context, &job, seconds)))
    answer = answer_of(env, &job, X509_STORE_CTX_get0_chain(context));
  X509_STORE_CTX_free(context);
  X509_STORE_free(store);
  sk_X509_CRL_free(job.crls);
  sk_X509_free(job.intermediates);
  sk_X509_free(job.anchors);
  sk_X509_pop_free(job.all, X509_free);
  // The thread's error queue is Node's too.
  ERR_clear_error();
  if (!answer) napi_throw_error(env, NULL, "OpenSSL cannot be asked about these certificates");
  return answer;
}

static void free_crl(napi_env env, void *crl, void *hint) {
  (void)env, (void)hint;
  X509_CRL_free(crl);
}

// Gives an object that owns the CRL, or undefined if OpenSSL cannot read it.
static napi_value read_crl(napi_env env, napi_callback_info info) {
  napi_value argument, owner;
  byte_array der;
  if (!get_arguments(env, info, 1, &argument) || !get_bytes(env, argument, &der)) return NULL;
  const uint8_t *cursor = der.data;
  X509_CRL *crl = d2i_X509_CRL(NULL, &cursor, der.length);
  ERR_clear_error();
  if (crl && napi_create_object(env, &owner) == napi_ok &&
      napi_type_tag_object(env, owner, &CRL_TAG) == napi_ok &&
      napi_wrap(env, owner, crl, free_crl, NULL, NULL) == napi_ok)
    return owner;
  X509_CRL_free(crl);
  return NULL;
}

static napi_value describe(napi_env env, napi_callback_info info) {
  napi_value argument, text;
  int32_t code;
  if (!get_arguments(env, info, 1, &argument) || !get_int(env, argument, &code)) return NULL;
  const char *words = X509_verify_cert_error_string(code);
  return napi_create_string_utf8(env, words, NAPI_AUTO_LENGTH, &text) == napi_ok ? text : NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "validate", .method = validate},
      {.utf8name = "readCrl", .method = read_crl},
      {.utf8name = "describe", .method = describe},
  };
  if (napi_define_properties(env, exports, 3, functions) == napi_ok) return exports;
  napi_throw_error(env, NULL, "the addon cannot define its functions");
  return NULL;
}
