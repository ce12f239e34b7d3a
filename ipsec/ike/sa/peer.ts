// One authenticated identity: its Child SAs, and its sessions. Some peers have one for each subnet.
import type { Login } from '../../eap/users.js';
import type { SignaturePadding } from '../../pki/credentials.js';
import type { Identity } from '../../pki/identity.js';
import type { Problem } from '../message/errors.js';
import { isLower } from '../negotiation/keys.js';
import type { Role } from '../negotiation/keys.js';
import { sharesTraffic } from '../negotiation/traffic-selectors.js';
import { ChildSet } from './child-sa.js';
import type { ChildSa, ChildSaTable } from './child-sa.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import type { Closing } from './ike-sa.js';
import type { Liveness } from './liveness.js';

const MAX_SESSIONS = 64;
/** With `unique`: one, and for a while the one that it replaces. */
const MAX_UNIQUE_SESSIONS = 2;
/** A peer that reauthenticates deletes its old IKE SA itself, and is given this long to. */
export const REPLACED_GRACE_MS = 4000;
/** Longer, so that an end which saw no collision acts first. */
const COLLISION_GRACE_MS = 7000;
const COLLISION_RECHECK_MS = 1000;
/** A peer that connects again this soon after we pruned will do so every time. */
const RECONNECTS_WITHIN_MS = 10_000;
export const REPLACED = {
  code: 'replaced',
  reason: 'a newer connection of the same peer took its place',
};
const TOO_MANY = {
  code: 'replaced',
  reason: `the peer has over ${MAX_SESSIONS} IKE SAs, so the oldest is closed; have it put its subnets in fewer`,
};

/** How a session came about. */
export interface HandshakeSummary {
  readonly role: Role;
  readonly startedAtMs: number;
  readonly lowestNonce: Uint8Array;
  readonly certificates: readonly Uint8Array[];
  readonly login?: Login;
  /** Of our signature, if that was RSA. */
  readonly padding?: SignaturePadding;
  /** The pre-shared key that the peer used. */
  readonly psk?: Uint8Array;
  readonly hasPpk: boolean;
}

/** A session, as far as it takes to choose between two. */
interface PeerSession {
  readonly handshake: HandshakeSummary;
  readonly establishedAtMs: number;
  readonly liveness: Liveness;
  readonly children: readonly ChildSa[];
  checkLiveness(): void;
  advanceSoon(): void;
  end(why: Problem, how: Closing): void;
}

/** Two sessions of which only one is to stay. */
interface Contest<Session> {
  readonly winner: Session;
  readonly loser: Session;
  readonly isCollision: boolean;
}

export class Peer<Session extends PeerSession> {
  readonly children: ChildSet;
  /** Since when it has had a session, by the calendar. */
  readonly sinceEpochMs: number;
  /** Oldest first. */
  sessions: readonly Session[] = [];
  readonly #pruning: Timer;
  #prunedAtMs = -Infinity;

  constructor(
    private readonly context: IkeContext,
    childSas: ChildSaTable,
    /** Its place among its connection's peers. */
    readonly key: string,
    readonly identity: Identity,
    private readonly isUnique: boolean,
    onChange: () => void,
  ) {
    this.children = new ChildSet(context, childSas, onChange);
    this.sinceEpochMs = context.clock.epochMs;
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
      const isReplaced = this.isUnique && this.sessions.length > MAX_UNIQUE_SESSIONS;
      if (isForgotten || isReplaced) other.end(REPLACED, 'abandon');
    }
    if (this.sessions.length > MAX_SESSIONS) this.sessions[0].end(TOO_MANY, 'abandon');
    if (this.sessions.length === 1 || this.context.nowMs - this.#prunedAtMs < RECONNECTS_WITHIN_MS)
      return;
    const collided = this.sessions.filter((other) => haveCollided(other, session));
    if (collided.length > 0) {
      for (const each of [...collided, session]) each.checkLiveness();
      this.#pruning.setIn(COLLISION_GRACE_MS);
    } else if (this.isUnique) {
      this.#pruning.setIn(REPLACED_GRACE_MS);
    }
  }

  remove(session: Session): void {
    this.sessions = this.sessions.filter((other) => other !== session);
    if (this.sessions.length < 2) this.#pruning.clear();
    if (this.sessions.length === 0) this.children.stopLingering();
    // The newest asks for the Child SAs that went with it.
    this.sessions.at(-1)?.advanceSoon();
  }

  /** Lets children on standby send. Of sessions that collided, both ends use the one that will stay. */
  promote(): void {
    this.children.promote();
    const contest = this.#findContest();
    if (contest?.isCollision && !this.#isInDoubt(contest.winner))
      this.children.prefer(contest.winner.children, contest.loser.children);
  }

  #prune(): void {
    for (let contest = this.#findContest(); contest; contest = this.#findContest()) {
      if (contest.isCollision && this.#isInDoubt(contest.winner))
        return this.#pruning.setIn(COLLISION_RECHECK_MS);
      this.#prunedAtMs = this.context.nowMs;
      contest.loser.end(REPLACED, 'delete');
    }
  }

  /** Without `unique`, only a collision makes one, and so it takes a session that we began. */
  #findContest(): Contest<Session> | undefined {
    const { sessions } = this;
    if (this.isUnique) return sessions.length > 1 ? contestOf(sessions[0], sessions[1]) : undefined;
    for (const [ownIndex, own] of sessions.entries()) {
      if (own.handshake.role !== 'initiator') continue;
      for (const [index, other] of sessions.entries()) {
        const contest = index < ownIndex ? contestOf(other, own) : contestOf(own, other);
        if (contest.isCollision && !serveDifferentTraffic(own, other)) return contest;
      }
    }
    return undefined;
  }

  #isInDoubt({ liveness }: Session): boolean {
    return liveness.checkDueMs <= this.context.nowMs;
  }
}

/** Both ends must pick the same loser, so after a collision the nonces decide. */
function contestOf<Session extends PeerSession>(older: Session, newer: Session): Contest<Session> {
  const isCollision = haveCollided(older, newer);
  const newerLoses =
    isCollision && isLower(newer.handshake.lowestNonce, older.handshake.lowestNonce);
  const [winner, loser] = newerLoses ? [older, newer] : [newer, older];
  return { winner, loser, isCollision };
}

function serveDifferentTraffic(
  { children: ours }: PeerSession,
  { children: theirs }: PeerSession,
): boolean {
  if (ours.length === 0 || theirs.length === 0) return false;
  return !ours.some((one) => theirs.some((other) => sharesTraffic(one.terms, other.terms)));
}

/** Each end began one, and the handshakes overlapped. */
function haveCollided(older: PeerSession, newer: PeerSession): boolean {
  return (
    older.handshake.role !== newer.handshake.role &&
    older.establishedAtMs >= newer.handshake.startedAtMs
  );
}
