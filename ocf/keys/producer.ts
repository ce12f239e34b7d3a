import type { KeyOperation, KeyOutcome } from './operations.js';

/** An operation while it is with a producer. Its bytes are wiped after `kdone`. */
export interface KeyRequest {
  readonly operation: KeyOperation;
}

/** `EAGAIN` hands the request back, to be offered again to the producers that are then present. */
export type KeyAnswer = KeyOutcome | { readonly status: 'EAGAIN'; readonly message: string };

/** The public-key side of a driver, which it gives to `kregister`. */
export interface KeyProducer {
  /** How many requests it holds at once. The rest wait for whichever producer has room first. */
  readonly depth: number;

  /** Whether it can do this operation, which is of a kind that it registered. */
  accepts(operation: KeyOperation): boolean;

  /** Answers with one `Framework.kdone`, now or later. If this throws, the request gets `EIO`. */
  process(request: KeyRequest): void;

  /** Says that its last kind is unregistered. It still answers the requests it holds. */
  withdrawn?(): void;
}
