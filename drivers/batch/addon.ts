// What TypeScript and the C of a batch addon share: its functions, and the layout of a request.
import type { Request, Status } from '../../ocf/request.js';

/** A crypto library and its keyed sessions, by slot. Collecting the table frees them all. */
export type SessionTable = { readonly brand: 'SessionTable' };

export interface BatchAddon {
  /** `module` names an OpenSSL provider, or is empty. Throws if the library cannot run here. */
  newTable(module: string): SessionTable;
  /** Returns the session's slot. An empty name leaves that half out. Throws if it is refused. */
  newSession(
    table: SessionTable,
    cipherName: string,
    key: Uint8Array,
    digestName: string,
    macKey: Uint8Array,
    ivBytes: number,
    tagBytes: number,
  ): number;
  freeSession(table: SessionTable, slot: number): void;
  /** Runs the first `count` descriptors on `buffer`, and writes the outcome into each. */
  run(table: SessionTable, buffer: Uint8Array, descriptors: Int32Array, count: number): void;
}

// Requests as C reads them: `descriptor` and `outcome` in library.h.

export const DESCRIPTOR_INTS = 9;
const OUTCOME_FIELD = 8;
const OUTCOME_OK = 1;
const STATUS_BY_OUTCOME: readonly Status[] = ['EIO', 'ok', 'EBADMSG', 'EINVAL'];

/** `shift` is added to every offset. */
export function writeDescriptor(
  descriptors: Int32Array,
  index: number,
  slot: number,
  request: Request,
  shift = 0,
): void {
  const at = index * DESCRIPTOR_INTS;
  descriptors[at] = slot;
  descriptors[at + 1] = request.operation === 'encrypt' ? 1 : 0;
  descriptors[at + 2] = request.payloadStart + shift;
  descriptors[at + 3] = request.payloadLength;
  descriptors[at + 4] = request.authStart + shift;
  descriptors[at + 5] = request.authLength;
  descriptors[at + 6] = request.ivStart + shift;
  descriptors[at + 7] = request.tagStart + shift;
}

export function hasSucceeded(descriptors: Int32Array, index: number): boolean {
  return descriptors[index * DESCRIPTOR_INTS + OUTCOME_FIELD] === OUTCOME_OK;
}

/** Undefined if the library declined the request, and left its bytes untouched. */
export function readStatus(descriptors: Int32Array, index: number): Status | undefined {
  return STATUS_BY_OUTCOME[descriptors[index * DESCRIPTOR_INTS + OUTCOME_FIELD]];
}

/** Fills in a request's operation and ranges, and returns its session's slot. */
export function readDescriptor(descriptors: Int32Array, index: number, request: Request): number {
  const at = index * DESCRIPTOR_INTS;
  request.operation = descriptors[at + 1] === 1 ? 'encrypt' : 'decrypt';
  request.payloadStart = descriptors[at + 2];
  request.payloadLength = descriptors[at + 3];
  request.authStart = descriptors[at + 4];
  request.authLength = descriptors[at + 5];
  request.ivStart = descriptors[at + 6];
  request.tagStart = descriptors[at + 7];
  return descriptors[at];
}

/** A status that has no outcome of its own is written as a failure. */
export function writeStatus(descriptors: Int32Array, index: number, status: Status): void {
  descriptors[index * DESCRIPTOR_INTS + OUTCOME_FIELD] = Math.max(
    0,
    STATUS_BY_OUTCOME.indexOf(status),
  );
}
