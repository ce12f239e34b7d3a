#include "addon.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

napi_value make_int(napi_env env, int64_t value) {
  napi_value result = NULL;
  napi_create_int64(env, value, &result);
  return result;
}

napi_value make_bool(napi_env env, bool value) {
  napi_value result = NULL;
  napi_get_boolean(env, value, &result);
  return result;
}

napi_value make_bytes(napi_env env, const void *data, size_t length) {
  napi_value result = NULL;
  napi_create_buffer_copy(env, length, data, NULL, &result);
  return result;
}

static napi_value make_text(napi_env env, const char *text) {
  napi_value result = NULL;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &result);
  return result;
}

napi_value throw_errno(napi_env env, const char *syscall, int fd) {
  char code[40], message[160];
  uv_err_name_r(-errno, code, sizeof code);
  snprintf(message, sizeof message, "%s: %s (%s)", syscall, strerror(errno), code);
  if (fd >= 0) close(fd);
  napi_value error;
  if (napi_create_error(env, make_text(env, code), make_text(env, message), &error) != napi_ok)
    return NULL;
  napi_set_named_property(env, error, "syscall", make_text(env, syscall));
  napi_throw(env, error);
  return NULL;
}

bool reject_range(napi_env env, const char *problem) {
  napi_throw_range_error(env, "ERR_OUT_OF_RANGE", problem);
  return false;
}

bool get_int_arguments(napi_env env, napi_callback_info info, size_t count, int32_t *values) {
  napi_value args[4];
  if (!get_arguments(env, info, count, args)) return false;
  for (size_t index = 0; index < count; index++)
    if (!get_int(env, args[index], &values[index])) return false;
  return true;
}

#define DESCRIBE_FUNCTION(function, name)                                                          \
  {.utf8name = name, .method = function, .attributes = napi_enumerable},

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {EXPORTED_FUNCTIONS(DESCRIBE_FUNCTION)};
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
