// The errors that end an exchange, and the notify that tells the peer of each (RFC 7296 §2.21).
import { Notify } from './numbers.js';

/** A stable word, and a sentence that an operator can act on. */
export interface Problem {
  readonly code: string;
  readonly reason: string;
}

/** The error notify that tells the peer. */
export interface Refusal {
  readonly type: number;
  readonly data?: Uint8Array;
  readonly protocol?: number;
  readonly spi?: Uint8Array;
}

/** Ends an exchange. Any other exception is a bug of ours. */
export class IkeError extends Error implements Problem {
  constructor(
    readonly code: string,
    readonly reason: string,
    readonly refusal: Refusal = { type: Notify.NO_PROPOSAL_CHOSEN },
  ) {
    super(reason);
  }
}

/** After this the IKE SA is of no more use, and its session ends. */
export class FatalError extends IkeError {}

/** Fatal to both ends (RFC 7296 §2.21.3). */
export function malformed(what: string): IkeError {
  const reason = `the peer sent a malformed message: ${what}`;
  return new FatalError('malformed', reason, { type: Notify.INVALID_SYNTAX });
}

const TEMPORARY = 'temporary_failure';

export function temporary(reason: string): IkeError {
  return new IkeError(TEMPORARY, reason, { type: Notify.TEMPORARY_FAILURE });
}

/** Exchanges collide in ordinary service, so these are tried again and not reported. */
export function isTemporary({ code }: Problem): boolean {
  return code === TEMPORARY;
}

const MAX_QUOTED_LENGTH = 400;

/** Bounds what a message quotes from a peer. */
export function shortened(text: string): string {
  return text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}...` : text;
}
