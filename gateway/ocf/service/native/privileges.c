// Capabilities belong to threads, and Node has several before any script runs. So one thread gives
// its own up and executes a program, which ends the others.
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "arguments.h"

#define WORDS 3
// Standard input, output and error, and Node's channel to its parent.
#define KEPT_DESCRIPTORS 4
// Without these, root could not read a Node that is installed in somebody's home.
#define KEPT_BY_ROOT (CAP_TO_MASK(CAP_DAC_OVERRIDE) | CAP_TO_MASK(CAP_DAC_READ_SEARCH))

// With NO_NEW_PRIVS, an exec grants no more than was permitted before it, whether by root's rights
// or by the file's. Ambient capabilities go with the permitted ones (capabilities(7)).
static bool drop_capabilities(void) {
  if (prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) < 0) return false;
  struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
  struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3],
      kept[_LINUX_CAPABILITY_U32S_3] = {0};
  if (syscall(SYS_capget, &header, held) < 0) return false;
  if (getuid() == 0 || geteuid() == 0)
    kept[0].permitted = kept[0].effective = held[0].permitted & KEPT_BY_ROOT;
  return syscall(SYS_capset, &header, kept) == 0;
}

static bool keep_descriptors(void) {
  for (int fd = 0; fd < KEPT_DESCRIPTORS; fd++)
    if (fcntl(fd, F_SETFD, 0) < 0) return false;
  return true;
}

static bool get_word(napi_env env, napi_value value, char **word) {
  byte_array bytes;
  if (!get_bytes(env, value, &bytes)) return false;
  *word = (char *)bytes.data;
  return (bytes.length > 0 && bytes.data[bytes.length - 1] == 0) ||
         reject_argument(env, "expected a zero byte at the end");
}

// (program, script, argument). Returns only by throwing.
static napi_value exec_unprivileged(napi_env env, napi_callback_info info) {
  napi_value args[WORDS];
  char *words[WORDS + 1] = {0};
  if (!get_arguments(env, info, WORDS, args)) return NULL;
  for (size_t index = 0; index < WORDS; index++)
    if (!get_word(env, args[index], &words[index])) return NULL;
  if (drop_capabilities() && keep_descriptors()) execv(words[0], words);
  napi_throw_error(env, NULL, strerror(errno));
  return NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor function = {.utf8name = "execUnprivileged",
                                             .method = exec_unprivileged};
  napi_define_properties(env, exports, 1, &function);
  return exports;
}
