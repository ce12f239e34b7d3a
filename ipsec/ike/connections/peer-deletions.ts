// Notices a peer whose lifetime is shorter than our rekey time. IKEv2 does not negotiate lifetimes
// (RFC 7296 §2.8), so such a peer shows only by deleting SAs again and again at one age.
import type { Problem } from '../message/errors.js';

type Kind = 'ike' | 'child';

const NAMES = { ike: 'the IKE SA', child: 'a Child SA' };
/** What goes sooner was refused rather than expired. */
const LEAST_AGE_MS = 10_000;
const TOLERANCE_SHARE = 0.02;
const LEAST_TOLERANCE_MS = 2000;

export class PeerDeletions {
  readonly #latest = new Map<Kind, { ageMs: number; isRepeated: boolean }>();

  get problem(): Problem | undefined {
    const [kind, latest] = [...this.#latest].find(([, { isRepeated }]) => isRepeated) ?? [];
    if (!kind || !latest) return undefined;
    const seconds = Math.round(latest.ageMs / 1000);
    const reason = `the peer keeps deleting ${NAMES[kind]} after about ${seconds} s, which interrupts the traffic; set rekey.${kind} below that`;
    return { code: 'peer_lifetime', reason };
  }

  note(kind: Kind, why: Problem, ageMs: number): void {
    if (why.code !== 'peer_closed' || ageMs < LEAST_AGE_MS) return;
    const gapMs = Math.abs(ageMs - (this.#latest.get(kind)?.ageMs ?? Infinity));
    const isRepeated = gapMs <= Math.max(ageMs * TOLERANCE_SHARE, LEAST_TOLERANCE_MS);
    this.#latest.set(kind, { ageMs, isRepeated });
  }

  /** A rekey has come in time. */
  forget(kind: Kind): void {
    this.#latest.delete(kind);
  }
}
