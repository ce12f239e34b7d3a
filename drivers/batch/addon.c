// The functions that addon.ts describes. All state is in a table that its caller owns, so any
// number of frameworks and threads can load this.
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "library.h"

#define DESCRIPTOR_INTS (sizeof(descriptor) / sizeof(int32_t))

typedef struct {
  session *keyed;
  session_shape shape;
} entry;

typedef struct {
  library *library;
  entry *slots;
  size_t capacity;
  size_t lowest_free; // No slot below this one is free.
} table;

// Its address differs between the addons, so that none takes another's table.
static napi_type_tag table_tag(void) {
  static const char anchor;
  return (napi_type_tag){(uintptr_t)&anchor, 0x73657373696f6e73};
}

static napi_value fail(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

static bool get_table(napi_env env, napi_value value, table **out) {
  napi_valuetype type;
  bool is_table = false;
  napi_type_tag tag = table_tag();
  return (napi_typeof(env, value, &type) == napi_ok && type == napi_external &&
          napi_check_object_type_tag(env, value, &tag, &is_table) == napi_ok && is_table &&
          napi_get_value_external(env, value, (void **)out) == napi_ok) ||
         reject_argument(env, "expected a session table");
}

static bool get_name(napi_env env, napi_value value, char *out, size_t size) {
  size_t length;
  return (napi_get_value_string_utf8(env, value, NULL, 0, &length) == napi_ok &&
          napi_get_value_string_utf8(env, value, out, size, NULL) == napi_ok &&
          length == strlen(out)) ||
         reject_argument(env, "expected a name");
}

static entry *find_session(const table *sessions, int32_t slot) {
  if (slot < 0 || (size_t)slot >= sessions->capacity) return NULL;
  return sessions->slots[slot].keyed ? &sessions->slots[slot] : NULL;
}

// Moves `lowest_free` to a free slot, growing the table if it has none.
static bool make_room(table *sessions) {
  while (sessions->lowest_free < sessions->capacity && sessions->slots[sessions->lowest_free].keyed)
    sessions->lowest_free++;
  if (sessions->lowest_free < sessions->capacity) return true;
  size_t capacity = sessions->capacity * 2 + 16;
  entry *slots = reallocarray(sessions->slots, capacity, sizeof *slots);
  if (!slots) return false;
  memset(slots + sessions->capacity, 0, (capacity - sessions->capacity) * sizeof *slots);
  sessions->slots = slots;
  sessions->capacity = capacity;
  return true;
}

static void finalize_table(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  table *sessions = data;
  for (size_t slot = 0; slot < sessions->capacity; slot++)
    session_free(sessions->slots[slot].keyed);
  if (sessions->library) library_close(sessions->library);
  free(sessions->slots);
  free(sessions);
}

static napi_value new_table(napi_env env, napi_callback_info info) {
  napi_value args[1], result;
  char module[PATH_MAX], problem[PROBLEM_BYTES] = "out of memory";
  if (!get_arguments(env, info, 1, args) || !get_name(env, args[0], module, sizeof module))
    return NULL;
  table *sessions = calloc(1, sizeof *sessions);
  if (!sessions) return fail(env, problem);
  sessions->library = library_open(module, problem);
  if (!sessions->library ||
      napi_create_external(env, sessions, finalize_table, NULL, &result) != napi_ok) {
    finalize_table(env, sessions, NULL);
    return fail(env, problem);
  }
  napi_type_tag tag = table_tag();
  return napi_type_tag_object(env, result, &tag) == napi_ok ? result : fail(env, problem);
}

static napi_value new_session(napi_env env, napi_callback_info info) {
  napi_value args[7];
  table *sessions;
  session_params params = {0};
  if (!get_arguments(env, info, 7, args) || !get_table(env, args[0], &sessions) ||
      !get_name(env, args[1], params.cipher_name, sizeof params.cipher_name) ||
      !get_bytes(env, args[2], &params.key) ||
      !get_name(env, args[3], params.digest_name, sizeof params.digest_name) ||
      !get_bytes(env, args[4], &params.mac_key) || !get_int(env, args[5], &params.iv_bytes) ||
      !get_int(env, args[6], &params.tag_bytes))
    return NULL;
  if (!make_room(sessions)) return fail(env, "out of memory");
  entry *created = &sessions->slots[sessions->lowest_free];
  if (params.iv_bytes >= 0 && params.tag_bytes >= 0)
    created->keyed = session_new(sessions->library, &params, &created->shape);
  if (!created->keyed) return fail(env, "the library refuses this algorithm or these lengths");
  napi_value slot;
  if (napi_create_uint32(env, sessions->lowest_free, &slot) == napi_ok) return slot;
  session_free(created->keyed);
  created->keyed = NULL;
  return fail(env, "out of memory");
}

static napi_value free_session(napi_env env, napi_callback_info info) {
  napi_value args[2];
  table *sessions;
  int32_t slot;
  if (!get_arguments(env, info, 2, args) || !get_table(env, args[0], &sessions) ||
      !get_int(env, args[1], &slot))
    return NULL;
  entry *found = find_session(sessions, slot);
  if (!found) return fail(env, "no such session");
  session_free(found->keyed);
  found->keyed = NULL;
  if ((size_t)slot < sessions->lowest_free) sessions->lowest_free = slot;
  return NULL;
}

static bool ranges_fit(session_shape shape, const descriptor *request, byte_array buffer) {
  if (shape.block_bytes > 0 &&
      !(holds_range(buffer, request->payload_start, request->payload_length) &&
        (request->payload_length & (shape.block_bytes - 1)) == 0 &&
        holds_range(buffer, request->iv_start, shape.iv_bytes)))
    return false;
  return shape.tag_bytes == 0 || (holds_range(buffer, request->auth_start, request->auth_length) &&
                                  holds_range(buffer, request->tag_start, shape.tag_bytes));
}

static void start(const table *sessions, volatile descriptor *shared, byte_array buffer) {
  // A copy, so that the ranges cannot change between their check and their use.
  descriptor request = *shared;
  const entry *found = find_session(sessions, request.session);
  if (!found || !ranges_fit(found->shape, &request, buffer)) {
    shared->outcome = OUTCOME_INVALID;
    return;
  }
  task work = {.encrypts = request.encrypts, .outcome = &shared->outcome};
  if (found->shape.block_bytes > 0) {
    work.payload = (byte_array){buffer.data + request.payload_start, request.payload_length};
    work.iv = buffer.data + request.iv_start;
  }
  if (found->shape.tag_bytes > 0) {
    work.authenticated = (byte_array){buffer.data + request.auth_start, request.auth_length};
    work.tag = buffer.data + request.tag_start;
  }
  shared->outcome = OUTCOME_FAILED;
  library_start(sessions->library, found->keyed, &work);
}

static napi_value run(napi_env env, napi_callback_info info) {
  napi_value args[4];
  table *sessions;
  byte_array buffer;
  int_array ints;
  int32_t count;
  if (!get_arguments(env, info, 4, args) || !get_table(env, args[0], &sessions) ||
      !get_bytes(env, args[1], &buffer) || !get_ints(env, args[2], &ints) ||
      !get_int(env, args[3], &count))
    return NULL;
  if (count < 0 || (size_t)count > ints.length / DESCRIPTOR_INTS)
    return fail(env, "the count does not fit the descriptors");

  volatile descriptor *descriptors = (descriptor *)ints.data;
  for (int32_t index = 0; index < count; index++)
    start(sessions, &descriptors[index], buffer);
  library_finish(sessions->library);
  return NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "newTable", .method = new_table},
      {.utf8name = "newSession", .method = new_session},
      {.utf8name = "freeSession", .method = free_session},
      {.utf8name = "run", .method = run},
  };
  size_t count = sizeof functions / sizeof *functions;
  if (napi_define_properties(env, exports, count, functions) == napi_ok) return exports;
  return fail(env, "the addon cannot define its functions");
}
