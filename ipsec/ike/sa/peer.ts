// One authenticated identity: its Child SAs, and its session. For a while there can be two.
import type { Identity } from '../../pki/identity.js';
import type { Problem } from '../message/errors.js';
import { isLower } from '../negotiation/keys.js';
import type { Role } from '../negotiation/keys.js';
import { ChildSet } from './child-sa.js';
import type { ChildSa, ChildSaTable } from './child-sa.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import type { Closing } from './ike-sa.js';
import type { Liveness } from './liveness.js';

const MAX_SESSIONS = 2;
/** A peer that reauthenticates deletes its old IKE SA itself, and is given this long to. */
const REPLACED_GRACE_MS = 4000;
/** Longer, so that an end which saw no collision acts first. */
const COLLISION_GRACE_MS = 7000;
const COLLISION_RECHECK_MS = 1000;
/** A peer that connects again this soon after we pruned will do so every time. */
const RECONNECTS_WITHIN_MS = 10_000;
const REPLACED = { code: 'replaced', reason: 'a newer connection of the same peer took its place' };

/** How a session came about. */
export interface HandshakeSummary {
  readonly role: Role;
  readonly startedAtMs: number;
  readonly lowestNonce: Uint8Array;
  readonly certificates: readonly Uint8Array[];
}

/** A session, as far as it takes to choose between two. */
interface PeerSession {
  readonly handshake: HandshakeSummary;
  readonly establishedAtMs: number;
  readonly liveness: Liveness;
  readonly children: readonly ChildSa[];
  checkLiveness(): void;
  end(why: Problem, how: Closing): void;
}

export class Peer<Session extends PeerSession> {
  readonly children: ChildSet;
  /** Oldest first. */
  sessions: readonly Session[] = [];
  readonly #pruning: Timer;
  #prunedAtMs = -Infinity;

  constructor(
    private readonly context: IkeContext,
    childSas: ChildSaTable,
    readonly identity: Identity,
    onChange: () => void,
  ) {
    this.children = new ChildSet(context, childSas, onChange);
    this.#pruning = new Timer(context.clock, () => this.#prune());
  }

  /**
   * INITIAL_CONTACT says that the peer has no other IKE SA (RFC 7296 §2.4). It cannot speak for
   * one that collided with it; if both ends believed it then, neither would keep anything.
   */
  add(session: Session, isInitialContact: boolean): void {
    const earlier = this.sessions;
    this.sessions = [...earlier, session];
    for (const other of earlier) {
      const isForgotten = isInitialContact && !haveCollided(other, session);
      if (isForgotten || this.sessions.length > MAX_SESSIONS) other.end(REPLACED, 'abandon');
    }
    const [older] = this.sessions;
    if (older === session || this.context.nowMs - this.#prunedAtMs < RECONNECTS_WITHIN_MS) return;
    const isCollision = haveCollided(older, session);
    if (isCollision) for (const each of this.sessions) each.checkLiveness();
    this.#pruning.setIn(isCollision ? COLLISION_GRACE_MS : REPLACED_GRACE_MS);
  }

  remove(session: Session): void {
    this.sessions = this.sessions.filter((other) => other !== session);
    this.#pruning.clear();
    if (this.sessions.length === 0) this.children.stopLingering();
  }

  /** Lets children on standby send. Of sessions that collided, both ends use the one that will stay. */
  promote(): void {
    this.children.promote();
    if (this.sessions.length < MAX_SESSIONS) return;
    const { winner, loser, isCollision } = this.#contest();
    if (isCollision && !this.#isInDoubt(winner))
      this.children.prefer(winner.children, loser.children);
  }

  #prune(): void {
    const { winner, loser, isCollision } = this.#contest();
    if (isCollision && this.#isInDoubt(winner)) return this.#pruning.setIn(COLLISION_RECHECK_MS);
    this.#prunedAtMs = this.context.nowMs;
    loser.end(REPLACED, 'delete');
  }

  /** Both ends must pick the same loser, so after a collision the nonces decide. */
  #contest(): { winner: Session; loser: Session; isCollision: boolean } {
    const [older, newer] = this.sessions;
    const isCollision = haveCollided(older, newer);
    const newerLoses =
      isCollision && isLower(newer.handshake.lowestNonce, older.handshake.lowestNonce);
    const [winner, loser] = newerLoses ? [older, newer] : [newer, older];
    return { winner, loser, isCollision };
  }

  #isInDoubt({ liveness }: Session): boolean {
    return liveness.checkDueMs <= this.context.nowMs;
  }
}

/** Each end began one, and the handshakes overlapped. */
function haveCollided(older: PeerSession, newer: PeerSession): boolean {
  return (
    older.handshake.role !== newer.handshake.role &&
    older.establishedAtMs >= newer.handshake.startedAtMs
  );
}
