// One authenticated identity: its Child SAs, and its session. For a while there can be two.
import type { Identity } from '../../identity.js';
import { isLower } from '../negotiation/keys.js';
import { ChildSet } from './child-sa.js';
import { Timer } from './clock.js';
import type { Context } from './context.js';
import type { Session } from './session.js';

const MAX_SESSIONS = 2;
/** A peer that reauthenticates deletes its old IKE SA itself, and is given this long to. */
const REPLACED_GRACE_MS = 4000;
/** Longer, so that an end which saw no crossing acts first. */
const CROSSED_GRACE_MS = 7000;
const CROSSED_RECHECK_MS = 1000;
/** A peer that connects again this soon after we pruned will do so every time. */
const STUBBORN_WITHIN_MS = 10_000;
const REPLACED = { code: 'replaced', reason: 'a newer connection of the same peer took its place' };

export class Peer {
  readonly children: ChildSet;
  /** Oldest first. */
  sessions: readonly Session[] = [];
  readonly #pruning: Timer;
  #prunedAtMs = -Infinity;

  constructor(
    private readonly context: Context,
    readonly identity: Identity,
    onChange: () => void,
  ) {
    this.children = new ChildSet(context, onChange);
    this.#pruning = new Timer(context.clock, () => this.#prune());
  }

  /**
   * INITIAL_CONTACT says that the peer has no other IKE SA (RFC 7296 §2.4). It cannot speak for
   * one that crossed it; if both ends believed it then, neither would keep anything.
   */
  add(session: Session, isInitialContact: boolean): void {
    const earlier = this.sessions;
    this.sessions = [...earlier, session];
    for (const other of earlier) {
      const isForgotten = isInitialContact && !haveCrossed(other, session);
      if (isForgotten || this.sessions.length > MAX_SESSIONS) other.end(REPLACED, 'abandon');
    }
    const [older] = this.sessions;
    if (older === session || this.context.nowMs - this.#prunedAtMs < STUBBORN_WITHIN_MS) return;
    const isCrossed = haveCrossed(older, session);
    if (isCrossed) for (const each of this.sessions) each.checkLiveness();
    this.#pruning.setIn(isCrossed ? CROSSED_GRACE_MS : REPLACED_GRACE_MS);
  }

  remove(session: Session): void {
    this.sessions = this.sessions.filter((other) => other !== session);
    this.#pruning.clear();
    if (this.sessions.length === 0) this.children.stopLingering();
  }

  /** Lets children on standby send. Of crossed sessions, both ends use the one that will stay. */
  promote(): void {
    this.children.promote();
    if (this.sessions.length < MAX_SESSIONS) return;
    const { winner, loser, isCrossed } = this.#contest();
    if (isCrossed && !this.#isInDoubt(winner)) this.children.prefer(winner, loser);
  }

  #prune(): void {
    const { winner, loser, isCrossed } = this.#contest();
    if (isCrossed && this.#isInDoubt(winner)) return this.#pruning.setIn(CROSSED_RECHECK_MS);
    this.#prunedAtMs = this.context.nowMs;
    loser.end(REPLACED, 'delete');
  }

  /** Both ends must pick the same loser, so between crossed sessions the nonces decide. */
  #contest(): { winner: Session; loser: Session; isCrossed: boolean } {
    const [older, newer] = this.sessions;
    const isCrossed = haveCrossed(older, newer);
    const newerLoses = isCrossed && isLower(newer.origin.lowestNonce, older.origin.lowestNonce);
    const [winner, loser] = newerLoses ? [older, newer] : [newer, older];
    return { winner, loser, isCrossed };
  }

  #isInDoubt({ liveness }: Session): boolean {
    return liveness.probeDueMs <= this.context.nowMs;
  }
}

/** Each end began one, and the handshakes overlapped. */
function haveCrossed(older: Session, newer: Session): boolean {
  return (
    older.origin.role !== newer.origin.role && older.establishedAtMs >= newer.origin.startedAtMs
  );
}
