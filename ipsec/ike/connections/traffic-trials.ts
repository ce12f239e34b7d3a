// Whether to try ESP the other way, raw or in UDP, because the peer answers IKE but no packet comes
// back. Traffic that is one-way by nature looks the same, and only a trial tells the two apart.
import type { Session } from '../sa/session.js';

/** How long raw ESP waits for traffic that could show it to be better. */
const IDLE_TRIAL_MS = 30_000;
/** After a trial in vain, the wait for the next doubles from the first of these to the second. */
const PAUSES_MS = [15_000, 600_000] as const;

export class TrafficTrials {
  /** The ways that have brought a packet back, which are not doubted again. */
  readonly #proved = new Set<'udp' | 'raw'>();
  #inVain = 0;
  #hasIdled = false;
  /** When each session was first seen to have sent a packet that calls for an answer. */
  readonly #askedAtMs = new WeakMap<Session, number>();

  noteReceived(session: Session): void {
    this.#proved.add(wayOf(session));
  }

  noteInVain(): void {
    this.#inVain += 1;
  }

  /** Any traffic brings the first trial. Later ones take more than UDP, which needs no answer. */
  isDue(session: Session): boolean {
    const { nowMs } = session.context;
    if (this.#proved.has(wayOf(session)) || !session.liveness.isIgnored) return false;
    if (this.#inVain === 0) return true;
    if (!session.children.some(({ installed }) => installed.questions > 0)) return false;
    const askedAtMs = this.#askedAtMs.get(session) ?? nowMs;
    this.#askedAtMs.set(session, askedAtMs);
    return nowMs - askedAtMs >= Math.min(PAUSES_MS[0] * 2 ** (this.#inVain - 1), PAUSES_MS[1]);
  }

  /**
   * The traffic stopped as raw ESP began, and what comes much later says nothing against UDP. This
   * is said only once, or a peer that drops UDP would lose every short burst.
   */
  givesUpIdle({ context, establishedAtMs }: Session): boolean {
    if (this.#hasIdled) return false;
    return (this.#hasIdled = context.nowMs - establishedAtMs >= IDLE_TRIAL_MS);
  }
}

function wayOf({ path }: Session): 'udp' | 'raw' {
  return path.usesUdp ? 'udp' : 'raw';
}
