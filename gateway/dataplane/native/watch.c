// Readiness of a descriptor, on Node's own event loop. Level-triggered, so a source that has more
// than one batch waiting takes turns with the others.
#include "addon.h"

#include <errno.h>
#include <stdlib.h>
#include <uv.h>

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
} watcher;

static const napi_type_tag WATCHER_TAG = {0x6573706761746521, 0x7761746368657221};

static void call_back(watcher *self, bool has_error) {
  napi_env env = self->env;
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  napi_value callback, error, argument = make_bool(env, has_error);
  napi_get_reference_value(env, self->callback, &callback);
  napi_status status =
      napi_make_callback(env, self->context, callback, callback, 1, &argument, NULL);
  if (status == napi_pending_exception && napi_get_and_clear_last_exception(env, &error) == napi_ok)
    napi_fatal_exception(env, error);
  napi_close_handle_scope(env, scope);
}

static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)events;
  // libuv stops polling at POLLERR, which on our sockets only means that an ICMP error is queued.
  if (status < 0) uv_poll_start(poll, UV_READABLE, on_ready);
  call_back(poll->data, status < 0);
}

static void on_closed(uv_handle_t *handle) {
  watcher *self = handle->data;
  napi_async_destroy(self->env, self->context);
  napi_delete_reference(self->env, self->callback);
  napi_remove_async_cleanup_hook(self->cleanup);
  free(self);
}

static void stop(watcher *self) {
  uv_handle_t *handle = (uv_handle_t *)&self->poll;
  if (!uv_is_closing(handle)) uv_close(handle, on_closed);
}

static void on_thread_exit(napi_async_cleanup_hook_handle hook, void *self) {
  (void)hook;
  stop(self);
}

static bool is_function(napi_env env, napi_value value) {
  napi_valuetype type;
  return (napi_typeof(env, value, &type) == napi_ok && type == napi_function) ||
         reject_argument(env, "expected a function");
}

// watch(fd, callback): handle
napi_value watch(napi_env env, napi_callback_info info) {
  napi_value args[2], handle, name;
  int32_t fd;
  uv_loop_t *loop;
  if (!get_arguments(env, info, 2, args) || !get_int(env, args[0], &fd) ||
      !is_function(env, args[1]) || napi_get_uv_event_loop(env, &loop) != napi_ok)
    return NULL;

  watcher *self = calloc(1, sizeof *self);
  if (!self) return throw_errno(env, "calloc", -1);
  int status = fd < 0 ? UV_EBADF : uv_poll_init(loop, &self->poll, fd);
  if (status < 0) {
    free(self);
    errno = -status;
    return throw_errno(env, "uv_poll_init", -1);
  }
  self->poll.data = self;
  self->env = env;
  napi_create_object(env, &handle);
  napi_type_tag_object(env, handle, &WATCHER_TAG);
  napi_wrap(env, handle, self, NULL, NULL, NULL);
  napi_create_reference(env, args[1], 1, &self->callback);
  napi_create_string_utf8(env, "espgate:packet-io", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, args[1], name, &self->context);
  napi_add_async_cleanup_hook(env, on_thread_exit, self, &self->cleanup);
  uv_poll_start(&self->poll, UV_READABLE, on_ready);
  return handle;
}

// unwatch(handle). The descriptor may be closed as soon as this returns.
napi_value unwatch(napi_env env, napi_callback_info info) {
  napi_value handle;
  bool is_watcher = false;
  void *self;
  if (!get_arguments(env, info, 1, &handle)) return NULL;
  napi_check_object_type_tag(env, handle, &WATCHER_TAG, &is_watcher);
  if (is_watcher && napi_remove_wrap(env, handle, &self) == napi_ok)
    stop(self);
  else
    reject_argument(env, "expected a handle that is being watched");
  return NULL;
}
