// A library whose direct call $REFUSED returns without doing anything, as for a bad argument.
#include_next <intel-ipsec-mb.h>

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

static void (*real_init)(IMB_MGR *, IMB_ARCH *);

static void do_nothing(void) {}

#define REFUSE(call)                                                                               \
  if (strcmp(getenv("REFUSED"), #call) == 0) manager->call = (__typeof__(manager->call))do_nothing

static void init_refusing(IMB_MGR *manager, IMB_ARCH *architecture) {
  real_init(manager, architecture);
  REFUSE(gcm128_enc);
  REFUSE(gcm128_dec);
  REFUSE(gcm128_pre);
  REFUSE(keyexp_128);
  REFUSE(sha256_one_block);
  REFUSE(sha256);
}

static inline void *look_up_refusing(void *handle, const char *name) {
  if (strcmp(name, "init_mb_mgr_auto") != 0) return dlsym(handle, name);
  real_init = dlsym(handle, name);
  return init_refusing;
}
#define dlsym look_up_refusing
