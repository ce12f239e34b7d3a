// What the calling thread and one worker share. Packets stay where they are; only ranges cross.
import type { SessionParams } from '../../ocf/algorithms.js';
import { DESCRIPTOR_INTS } from '../batch/addon.js';
import type { OpensslOptions } from '../openssl/producer.js';

export const RING_ENTRIES = 1024;

/**
 * Cells of `cursors`, a cache line apart. The first three count requests and wrap: those before
 * `Finished` have their status, and those from `Started` on are untouched.
 */
export const Cursor = {
  Queued: 0,
  Started: 16,
  Finished: 32,
  /** Changes whenever the worker has something new to look at. */
  Doorbell: 48,
  /** 1 while the worker's latest "finished" message is unread. */
  Announced: 64,
} as const;

export interface Ring {
  readonly cursors: Int32Array;
  readonly descriptors: Int32Array;
  /** For each descriptor, the id of the buffer that its ranges lie in. */
  readonly bufferIds: Int32Array;
}

export interface ThreadData {
  readonly ring: Ring;
  readonly options: OpensslOptions;
}

/** Each is posted before any request that depends on it is queued. */
export type Order =
  | { readonly kind: 'open'; readonly id: number; readonly params: SessionParams }
  | { readonly kind: 'free'; readonly id: number }
  | { readonly kind: 'buffer'; readonly id: number; readonly buffer: Uint8Array }
  | { readonly kind: 'stop' };

export function newRing(): Ring {
  const shared = (ints: number): Int32Array => new Int32Array(new SharedArrayBuffer(4 * ints));
  return {
    cursors: shared(Cursor.Announced + 1),
    descriptors: shared(RING_ENTRIES * DESCRIPTOR_INTS),
    bufferIds: shared(RING_ENTRIES),
  };
}

export function entryAt(cursor: number): number {
  return cursor & (RING_ENTRIES - 1);
}
