// Slows the logins of a source that keeps failing. Right and wrong ones wait alike, since a guesser
// needs no refusal if a success comes at once. It goes by source, so nobody can lock a user out.
import { addressToNumber, familyOf } from '../ip/address.js';

const FREE_FAILURES = 10;
/** One failure is forgotten in this time. */
const FAILURE_MS = 5000;
const MAX_SOURCES = 10_000;
/** One site has at least a /64. */
const IPV6_HOST_BITS = 64n;

export class LoginThrottle {
  /** When each source's failures are all forgotten. The latest to fail is last. */
  readonly #clearAtMs = new Map<string, number>();

  /** How long a login from this address has to wait. */
  delayMs(address: string, nowMs: number): number {
    const clearAtMs = this.#clearAtMs.get(sourceOf(address)) ?? -Infinity;
    return Math.max(0, clearAtMs - (FREE_FAILURES - 1) * FAILURE_MS - nowMs);
  }

  noteFailure(address: string, nowMs: number): void {
    const [sources, source] = [this.#clearAtMs, sourceOf(address)];
    const clearAtMs = Math.max(sources.get(source) ?? nowMs, nowMs) + FAILURE_MS;
    sources.delete(source);
    const [oldest] = sources.keys();
    if (sources.size === MAX_SOURCES) sources.delete(oldest);
    sources.set(source, clearAtMs);
  }

  /** For a login that was counted in advance, and has succeeded. */
  withdrawFailure(address: string): void {
    const source = sourceOf(address);
    const clearAtMs = this.#clearAtMs.get(source);
    if (clearAtMs !== undefined) this.#clearAtMs.set(source, clearAtMs - FAILURE_MS);
  }
}

function sourceOf(address: string): string {
  return familyOf(address) === 4 ? address : String(addressToNumber(address) >> IPV6_HOST_BITS);
}
