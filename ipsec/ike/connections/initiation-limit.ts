import { Timer } from '../sa/clock.js';
import type { Clock } from '../sa/clock.js';

const MAX_UNDER_WAY = 128;
/** Peers that do not answer hold up the others no longer than this. */
const LONGEST_STANDSTILL_MS = 1000;

/** Starts a handshake and calls `done` when it is over. */
type Initiation = (done: () => void) => void;

/** Spreads the handshakes of many tunnels, so that they swamp neither our queues nor a hub's. */
export class InitiationLimit {
  readonly #waiting = new Set<Initiation>();
  #underWay = 0;
  #isStarting = false;
  #lastSuccessMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  enqueue(initiation: Initiation): void {
    this.#waiting.add(initiation);
    this.#start();
  }

  noteSuccess(): void {
    this.#lastSuccessMs = this.clock.nowMs;
  }

  #start(): void {
    if (this.#isStarting) return;
    this.#isStarting = true;
    try {
      for (const initiation of this.#waiting) {
        if (this.#underWay === MAX_UNDER_WAY) break;
        this.#waiting.delete(initiation);
        this.#giveTurn(initiation);
      }
    } finally {
      this.#isStarting = false;
    }
  }

  /** While handshakes keep succeeding the others are only queued, and more would slow them all. */
  #giveTurn(initiation: Initiation): void {
    const end = (): void => {
      turn.clear();
      this.#underWay -= 1;
      this.#start();
    };
    const turn: Timer = new Timer(this.clock, () => {
      const standstillAtMs = this.#lastSuccessMs + LONGEST_STANDSTILL_MS;
      if (standstillAtMs > this.clock.nowMs) turn.setAt(standstillAtMs);
      else end();
    });
    this.#underWay += 1;
    turn.setIn(LONGEST_STANDSTILL_MS);
    initiation(() => turn.isSet && end());
  }
}
