#include "batch.h"

#include "headers.h"

bool are_apart(napi_env env, byte_array one, byte_array other) {
  uintptr_t first = (uintptr_t)one.data, second = (uintptr_t)other.data;
  return first + one.length <= second || second + other.length <= first ||
         reject_range(env, "two buffers overlap");
}

bool get_rows(napi_env env, const napi_value args[2], byte_array buffer, size_t row_bytes,
              int32_t most, void **rows, int32_t *count) {
  int_array table;
  if (!get_ints(env, args[0], &table) || !get_int(env, args[1], count)) return false;
  if (*count < 0 || *count > most || *count * row_bytes > table.length * sizeof *table.data)
    return reject_range(env, "more rows than the table or a batch holds");
  *rows = table.data;
  return are_apart(env, buffer, (byte_array){*rows, *count * row_bytes});
}

bool get_read_batch(napi_env env, const napi_value args[4], read_batch *batch) {
  void *frames;
  if (!get_int(env, args[0], &batch->fd) || !get_bytes(env, args[1], &batch->staging) ||
      !get_rows(env, args + 2, batch->staging, sizeof(frame_row), MAX_BATCH_FRAMES, &frames,
                &batch->limit))
    return false;
  batch->frames = frames;
  return true;
}

bool get_write_batch(napi_env env, napi_callback_info info, write_batch *batch) {
  napi_value args[5];
  void *rows;
  if (!get_arguments(env, info, 5, args) || !get_int(env, args[0], &batch->fd) ||
      !get_bytes(env, args[1], &batch->arena) ||
      !get_rows(env, args + 2, batch->arena, sizeof(packet_row), MAX_BATCH_PACKETS, &rows,
                &batch->count) ||
      !get_int(env, args[4], &batch->may_join))
    return false;
  batch->rows = rows;
  for (packet_row *row = batch->rows; row < batch->rows + batch->count; row++) {
    if (!holds_range(batch->arena, row->start, row->length) || row->length > MAX_PACKET_BYTES)
      return reject_range(env, "a packet is outside the arena, or too long");
    row->error = row->was_joined = 0;
  }
  return true;
}

napi_value count_failures(napi_env env, const write_batch *batch) {
  int failures = 0;
  for (int index = 0; index < batch->count; index++)
    failures += batch->rows[index].error != 0;
  return make_int(env, failures);
}
