// When a session gives way to a new one, which we make beside it. The old one serves until then,
// so asking for a successor in vain costs nothing but a handshake.
import type { Problem } from '../message/errors.js';
import type { IkeContext } from './context.js';

/** Of the time that the peer allows. The rest is for retries, and for copying the Child SAs. */
const REAUTH_SHARES = [0.7, 0.8] as const;
const EARLIEST_REAUTH_MS = 1000;

const REAUTHENTICATED = {
  code: 'replaced',
  reason: 'we have authenticated again',
};
const PROVED = { code: 'replaced', reason: 'we have authenticated again, to prove the key' };
const FORGOTTEN = {
  code: 'replaced',
  reason: 'the peer no longer answered on this IKE SA, as after a crash, so we have made another',
};

export class Succession {
  /** The operator's commands that wait for a handshake with the present pre-shared key. */
  #proofs: ((failure?: string) => void)[] = [];
  #reauthDueMs = Infinity;
  #successor?: { readonly isOver: boolean };

  /** `forgottenAtMs` says from when the peer seems to have lost the session. */
  constructor(
    private readonly context: IkeContext,
    private readonly forgottenAtMs: () => number,
  ) {}

  /** Why a successor is wanted now, if one is. */
  get cause(): Problem | undefined {
    const { nowMs } = this.context;
    if (this.hasSuccessor) return undefined;
    if (this.isProving) return PROVED;
    if (nowMs >= this.#reauthDueMs) return REAUTHENTICATED;
    return nowMs >= this.forgottenAtMs() ? FORGOTTEN : undefined;
  }

  /** When time alone will bring a cause. */
  get dueMs(): number {
    const times = [this.#reauthDueMs, this.forgottenAtMs()];
    return Math.min(...times.filter((atMs) => atMs > this.context.nowMs));
  }

  get hasSuccessor(): boolean {
    return this.#successor?.isOver === false;
  }

  get isProving(): boolean {
    return this.#proofs.length > 0;
  }

  /** No rekey moves this deadline (RFC 4478 §2). */
  reauthenticateWithin(lifetimeMs: number): void {
    const delayMs = lifetimeMs * this.context.between(...REAUTH_SHARES);
    this.#reauthDueMs = this.context.nowMs + Math.max(delayMs, EARLIEST_REAUTH_MS);
  }

  reauthenticateNow(): void {
    this.#reauthDueMs = this.context.nowMs;
  }

  prove(done: (failure?: string) => void): void {
    this.#proofs.push(done);
  }

  settleProofs(failure?: string): void {
    for (const done of this.#proofs.splice(0)) done(failure);
  }

  noteSuccessor(successor: { readonly isOver: boolean }): void {
    this.#successor = successor;
  }
}
