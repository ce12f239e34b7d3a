// Finds the library at run time, so that the addon loads on a machine that lacks it.
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include "session.h"

#define MAJOR(version) ((version) >> 16)
#define MINOR(version) (((version) >> 8) & 0xff)
#define LOOK_UP(handle, name) ((__typeof__(name) *)dlsym(handle, #name))

// The manager's function table and the job record change between minor versions under one soname.
static bool has_our_abi(void *handle, char problem[PROBLEM_BYTES]) {
  unsigned (*get_version)(void) = LOOK_UP(handle, imb_get_version);
  unsigned version = get_version ? get_version() : 0;
  if (version >> 8 == IMB_VERSION_NUM >> 8) return true;
  snprintf(problem, PROBLEM_BYTES,
           "the installed library is version %u.%u, but espgate was built against %u.%u; "
           "install the matching libipsec-mb-dev and build again",
           MAJOR(version), MINOR(version), MAJOR(IMB_VERSION_NUM), MINOR(IMB_VERSION_NUM));
  return false;
}

static void *find_vaes(void *handle, const char *step, int key_bits) {
  char name[32];
  snprintf(name, sizeof name, "aes_gcm_%s_%d_vaes_avx2", step, key_bits);
  return dlsym(handle, name);
}

// The three share a form of the expanded key, so they change together or not at all.
static void adopt_vaes(void *handle, int key_bits, aes_gcm_pre_t *expand, aes_gcm_enc_dec_t *seal,
                       aes_gcm_enc_dec_t *open) {
  void *pre = find_vaes(handle, "pre", key_bits), *enc = find_vaes(handle, "enc", key_bits),
       *dec = find_vaes(handle, "dec", key_bits);
  if (pre && enc && dec) *expand = pre, *seal = enc, *open = dec;
}

// The library keeps all its VAES code from a CPU without GFNI, such as AMD's Zen 3. Its GCM uses no
// GFNI in version 2.0, which is the one that has been checked.
static void unlock_vaes_gcm(IMB_MGR *manager, void *handle) {
  const uint64_t needed = IMB_FEATURE_VAES | IMB_FEATURE_VPCLMULQDQ;
  if (IMB_VERSION_NUM >> 8 != 0x200 || (manager->features & needed) != needed) return;
  adopt_vaes(handle, 128, &manager->gcm128_pre, &manager->gcm128_enc, &manager->gcm128_dec);
  adopt_vaes(handle, 192, &manager->gcm192_pre, &manager->gcm192_enc, &manager->gcm192_dec);
  adopt_vaes(handle, 256, &manager->gcm256_pre, &manager->gcm256_enc, &manager->gcm256_dec);
}

static bool start_manager(library *self, void *handle, char problem[PROBLEM_BYTES]) {
  IMB_MGR *(*allocate)(uint64_t) = LOOK_UP(handle, alloc_mb_mgr);
  void (*initialize)(IMB_MGR *, IMB_ARCH *) = LOOK_UP(handle, init_mb_mgr_auto);
  self->free_manager = LOOK_UP(handle, free_mb_mgr);
  if (allocate && initialize && self->free_manager) self->manager = allocate(0);
  IMB_ARCH architecture = IMB_ARCH_NONE;
  if (self->manager) initialize(self->manager, &architecture);
  if (architecture == IMB_ARCH_AVX2) unlock_vaes_gcm(self->manager, handle);
  if (architecture >= IMB_ARCH_SSE && self->manager->imb_errno == 0) return true;
  snprintf(problem, PROBLEM_BYTES, "the library does not start; it needs a CPU with AES-NI");
  return false;
}

library *library_open(const char *module, char problem[PROBLEM_BYTES]) {
  (void)module;
  char soname[32];
  snprintf(soname, sizeof soname, "libIPSec_MB.so.%u", MAJOR(IMB_VERSION_NUM));
  void *handle = dlopen(soname, RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
  if (!handle) {
    snprintf(problem, PROBLEM_BYTES, "%s; on Debian, install libipsec-mb%u", dlerror(),
             MAJOR(IMB_VERSION_NUM));
    return NULL;
  }
  library *self = has_our_abi(handle, problem) ? calloc(1, sizeof *self) : NULL;
  if (self && !start_manager(self, handle, problem)) {
    library_close(self);
    self = NULL;
  }
  dlclose(handle);
  return self;
}

void library_close(library *self) {
  if (self->manager) self->free_manager(self->manager);
  free(self);
}
