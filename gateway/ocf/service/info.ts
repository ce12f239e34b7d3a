// What the service says of itself: what it can do, its limits, and what it has done.
import type { AlgorithmName } from '../../../ocf/algorithms.js';
import type { KeyKind } from '../../../ocf/keys/operations.js';
import type { CryptoErrorCode } from '../../../ocf/promises.js';
import type { ProducerListing } from '../../../ocf/registry.js';

export const DEFAULT_SERVICE_SOCKET = '/run/espgate/crypto.sock';

export const LIMITS = {
  clients: 128,
  /** Associated data and data together, as in OpenBSD's /dev/crypto. */
  requestBytes: 262_140,
  sessionsPerClient: 4096,
  // While a client is at one of these, the service reads nothing more from it.
  pendingRequestsPerClient: 128,
  pendingBytesPerClient: 2 ** 20,
  pendingKeyOperationsPerClient: 8,
} as const;

export interface ServiceInfo {
  readonly algorithms: readonly AlgorithmName[];
  readonly keyOperations: readonly KeyKind[];
  readonly producers: readonly ProducerListing[];
  readonly limits: Readonly<Record<keyof typeof LIMITS, number>>;
  readonly counters: Counters;
}

/** Of all clients together. */
export interface Counters {
  /** Now. */
  clients: number;
  sessions: number;
  /** Since the start. */
  refusedClients: number;
  /** Requests that succeeded, and their bytes of data, by algorithm or kind of key operation. */
  requests: Partial<Record<AlgorithmName | KeyKind, number>>;
  bytes: Partial<Record<AlgorithmName, number>>;
  errors: Partial<Record<CryptoErrorCode, number>>;
}

export function newCounters(): Counters {
  return { clients: 0, sessions: 0, refusedClients: 0, requests: {}, bytes: {}, errors: {} };
}

export function count<Name extends string>(
  table: Partial<Record<Name, number>>,
  name: Name,
  amount = 1,
): void {
  table[name] = (table[name] ?? 0) + amount;
}
