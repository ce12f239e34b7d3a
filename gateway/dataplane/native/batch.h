// The tables in which batches cross between JavaScript and C. dataplane/addon.ts mirrors them.
#pragma once

#include "addon.h"

enum { MAX_BATCH_PACKETS = 256, MAX_BATCH_FRAMES = 64 };

// What one read brought: a virtio header and a packet, which may stand for several segments.
typedef struct {
  int32_t start, length;
  int32_t segments; // 0 if the frame is invalid
  int32_t longest_segment;
} frame_row;

// One segment of a frame, and the place in the arena for it.
typedef struct {
  int32_t start;
  int32_t length; // the room on the way in, the packet's length on the way out
  int32_t frame_start, frame_length, index;
} segment_row;

// One packet to write.
typedef struct {
  int32_t start, length;
  int32_t error;      // errno, or 0
  int32_t was_joined; // whether it shared a write with others
} packet_row;

typedef struct {
  int32_t fd;
  byte_array staging;
  frame_row *frames;
  int32_t limit;
} read_batch;

typedef struct {
  int32_t fd;
  byte_array arena;
  packet_row *rows;
  int32_t count;
  int32_t may_join;
} write_batch;

// Throws if two buffers overlap, since a write to one could undo a check of the other.
bool are_apart(napi_env env, byte_array one, byte_array other);

// A table that lies apart from `buffer`, and how many of its rows are used.
bool get_rows(napi_env env, const napi_value args[2], byte_array buffer, size_t row_bytes,
              int32_t most, void **rows, int32_t *count);

// (fd, staging, frames, limit)
bool get_read_batch(napi_env env, const napi_value args[4], read_batch *batch);

// (fd, arena, rows, count, mayJoin). Every row is inside the arena when this succeeds.
bool get_write_batch(napi_env env, napi_callback_info info, write_batch *batch);

// What every write returns.
napi_value count_failures(napi_env env, const write_batch *batch);

static inline uint8_t *packet_at(const write_batch *batch, int index) {
  return batch->arena.data + batch->rows[index].start;
}
