// Feeds messages to our provider in pieces of many sizes, and compares with OpenSSL's default one.
#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define OURS "provider=espgate"
#define THEIRS "provider=default"
#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__))
#define PICK(...) ((int[]){__VA_ARGS__}[rand() % (sizeof((int[]){__VA_ARGS__}) / sizeof(int))])

enum { MAX_BYTES = 600000, ROUNDS = 150, REUSED_DESCRIPTORS = 32 };

typedef struct {
  const char *cipher;
  unsigned char key[32], iv[64], tag[16];
  int iv_bytes, associated_bytes, tag_bytes, piece_bytes, length;
  bool is_gcm, tag_comes_first;
} trial;

static unsigned char plain[MAX_BYTES], expected[MAX_BYTES + 16], actual[MAX_BYTES + 16];

static void fail(int line) {
  fprintf(stderr, "the check on line %d failed\n", line);
  ERR_print_errors_fp(stderr);
  exit(1);
}

static EVP_CIPHER_CTX *start(const trial *self, const char *provider, bool encrypts) {
  EVP_CIPHER *cipher = EVP_CIPHER_fetch(NULL, self->cipher, provider);
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  CHECK(cipher && EVP_CipherInit_ex2(context, cipher, NULL, NULL, encrypts, NULL));
  EVP_CIPHER_free(cipher);
  if (self->is_gcm)
    CHECK(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_IVLEN, self->iv_bytes, NULL) > 0);
  CHECK(EVP_CipherInit_ex2(context, NULL, self->key, self->iv, encrypts, NULL));
  return context;
}

/** Returns the length of the output, or -1 if the end is refused. */
static int run(trial *self, const char *provider, bool encrypts, const unsigned char *input,
               int length, unsigned char *output) {
  EVP_CIPHER_CTX *context = start(self, provider, encrypts);
  bool verifies = self->is_gcm && !encrypts;
  int count, total = 0, half = self->associated_bytes / 2;
  if (verifies && self->tag_comes_first)
    CHECK(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, self->tag_bytes, self->tag) > 0);
  if (self->is_gcm)
    CHECK(EVP_CipherUpdate(context, NULL, &count, plain, half) &&
          EVP_CipherUpdate(context, NULL, &count, plain + half, self->associated_bytes - half));
  for (int taken = 0; taken < length; taken += self->piece_bytes, total += count) {
    int piece = length - taken < self->piece_bytes ? length - taken : self->piece_bytes;
    CHECK(EVP_CipherUpdate(context, output + total, &count, input + taken, piece));
  }
  if (verifies && !self->tag_comes_first)
    CHECK(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, self->tag_bytes, self->tag) > 0);
  total = EVP_CipherFinal_ex(context, output + total, &count) ? total + count : -1;
  if (self->is_gcm && encrypts) {
    CHECK(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, self->tag_bytes, self->tag) > 0);
    CHECK(!EVP_CipherUpdate(context, output, &count, input, 1)); // The IV is spent.
    ERR_clear_error();
  }
  EVP_CIPHER_CTX_free(context);
  return total;
}

static void compare(trial *self) {
  unsigned char tag[16];
  int length = run(self, THEIRS, true, plain, self->length, expected);
  memcpy(tag, self->tag, sizeof tag);
  memset(self->tag, 0, self->tag_bytes);
  CHECK(run(self, OURS, true, plain, self->length, actual) == length);
  CHECK(!memcmp(actual, expected, length) && !memcmp(tag, self->tag, sizeof tag));
  CHECK(run(self, OURS, false, actual, length, actual) == self->length); // In place.
  CHECK(!memcmp(actual, plain, self->length));
  if (!self->is_gcm) return;
  (length > 0 && rand() % 2 ? expected : self->tag)[0] ^= 1;
  CHECK(run(self, OURS, false, expected, length, actual) == -1);
}

static void random_trial(void) {
  static const char *CIPHERS[] = {"AES-128-GCM", "AES-192-GCM", "AES-256-GCM",
                                  "AES-128-CBC", "AES-192-CBC", "AES-256-CBC"};
  int choice = rand() % 6;
  trial self = {CIPHERS[choice], .is_gcm = choice < 3, .tag_comes_first = rand() % 2};
  memcpy(self.key, plain + rand() % 1000, sizeof self.key);
  memcpy(self.iv, plain + rand() % 1000, sizeof self.iv);
  self.iv_bytes = PICK(12, 12, 12, 8, 60);
  self.tag_bytes = PICK(16, 16, 16, 12);
  self.associated_bytes = PICK(0, 13, 13, 100, 300000);
  self.length = PICK(0, 1, 15, 16, 17, 100, 1400, 262127, 262140, 262141, MAX_BYTES);
  self.piece_bytes = self.length > 2000 ? PICK(70001, 290003, MAX_BYTES) : PICK(7, 16, 33, 2000);
  if (self.length > 200 && self.piece_bytes < 100) self.piece_bytes += 200;
  compare(&self);
}

/** With this key and IV, from Project Wycheproof, the 32-bit counter wraps at the first block. */
static void counter_wraps(void) {
  trial self = {"AES-128-GCM", .is_gcm = true, .iv_bytes = 16, .tag_bytes = 16};
  self.length = self.piece_bytes = 100;
  memcpy(self.key, "\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff", 16);
  memcpy(self.iv, "\x99\x82\x1c\x2d\xd5\xda\xec\xde\xd0\x73\x00\xf5\x77\xf7\xaf\xf1", 16);
  compare(&self);
}

/** As a daemon does, it gives the number of the provider's descriptor to a file of its own. */
static void descriptors_are_reused(void) {
  int file = open("/dev/null", O_WRONLY);
  for (int number = 3; number < REUSED_DESCRIPTORS; number++)
    CHECK(dup2(file, number) == number);
  counter_wraps();
  struct stat found;
  for (int number = 3; number < REUSED_DESCRIPTORS; number++)
    CHECK(fstat(number, &found) == 0 && S_ISCHR(found.st_mode));
}

int main(void) {
  srand(1);
  for (int at = 0; at < MAX_BYTES; at++)
    plain[at] = rand();
  counter_wraps();
  int status = 0;
  pid_t detached = fork();
  if (detached == 0) return descriptors_are_reused(), 0;
  CHECK(waitpid(detached, &status, 0) == detached && status == 0);
  // Both processes go on at once, though the connection was made before they parted.
  pid_t child = fork();
  srand(child == 0 ? 2 : 3);
  for (int round = 0; round < ROUNDS / 2; round++)
    random_trial();
  CHECK(child == 0 || (waitpid(child, &status, 0) == child && status == 0));
  descriptors_are_reused();
  return 0;
}
