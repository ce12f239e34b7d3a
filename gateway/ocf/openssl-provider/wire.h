// One connection to the service, and the frames that cross it. Not for two threads at once.
#pragma once

#include <sys/types.h>
#include <sys/un.h>

#include "service.h"

enum { HEADER_BYTES = 12, MAX_BODY_BYTES = MAX_MESSAGE_BYTES + 256 };

typedef enum { CALL_OPEN = 1, CALL_FREE, CALL_CRYPT, CALL_KEY } call;
typedef enum { FIELD_BYTES, FIELD_TEXT, FIELD_NUMBER } field_type;
/** The service's own codes are not negative. After `STATUS_LOST`, `errno` says why. */
enum { STATUS_LOST = -1, STATUS_OK = 0, STATUS_EBADMSG = 2 };

typedef struct {
  struct sockaddr_un address;
  int descriptor; // -1 while there is no connection.
  pid_t owner;
  dev_t device; // With the inode, it tells the socket from whatever else gets its number.
  ino_t inode;
  uint64_t connection; // Counts the connections made.
  uint32_t last_id;
  size_t length; // Of the body: first the request's, and then the reply's.
  bool overflowed;
  uint8_t header[HEADER_BYTES];
  uint8_t body[MAX_BODY_BYTES];
} wire;

/** False in a child of `fork`, which must not talk over its parent, and once the program has closed
 * the descriptor. */
bool wire_is_connected(const wire *self);
bool wire_connect(wire *self);
void wire_disconnect(wire *self);

/** Wipes the body. */
void wire_clear(wire *self);
void wire_put(wire *self, bytes value);
void wire_put_number(wire *self, uint32_t value);
void wire_put_field_head(wire *self, const char *name, field_type type, size_t value_bytes);

/** Sends the body, replaces it with the reply's, and returns the status. */
int wire_exchange(wire *self, call code);

uint32_t read_number(const uint8_t *from);
void write_number(uint8_t *to, uint32_t value);
