// Where outbound packets wait while key management finds them a child (RFC 4301 §5.1, step 3b).
import type { Verdict } from '../drops.js';
import type { KeyingEvents } from '../keying.js';
import type { Packet } from '../packet.js';
import { Side } from '../spd/flow.js';
import type { Flow } from '../spd/flow.js';
import type { SpdEntry } from '../spd/spd.js';
import type { Context } from './pipeline.js';

export const WAITING_PER_POLICY = 16;
/** Well below the pool's size, so that tunnels that are down cannot starve those that are up. */
export const WAITING_IN_ALL = 256;
export const WAIT_MS = 5000;

interface Wait {
  readonly untilMs: number;
  readonly packets: Packet[];
}

export class WaitingRoom {
  readonly #waits = new Map<SpdEntry, Wait>();
  readonly #context: Context;
  readonly #events: KeyingEvents;
  #waiting = 0;
  #nowMs = 0;

  constructor(context: Context, events: KeyingEvents) {
    this.#context = context;
    this.#events = events;
  }

  /** The first packet raises the acquire. */
  hold(packet: Packet, entry: SpdEntry, flow: Flow): Verdict {
    const known = this.#waits.get(entry);
    const wait = known ?? { untilMs: this.#nowMs + WAIT_MS, packets: [] };
    const hasRoom = wait.packets.length < WAITING_PER_POLICY && this.#waiting < WAITING_IN_ALL;
    if (hasRoom) {
      wait.packets.push(packet);
      this.#waiting += 1;
    }
    if (known === undefined) {
      this.#waits.set(entry, wait);
      this.#events.acquire(entry.policy, flow.toSelector(Side.Local), flow.toSelector(Side.Remote));
    }
    return hasRoom ? 'pass' : 'no_sa';
  }

  /** Ends a policy's wait, and gives its packets to the caller. */
  release(entry: SpdEntry): Packet[] {
    const packets = this.#waits.get(entry)?.packets ?? [];
    this.#waits.delete(entry);
    this.#waiting -= packets.length;
    return packets;
  }

  giveUp(entry: SpdEntry): void {
    for (const packet of this.release(entry)) this.#context.settle(packet, 'no_sa');
  }

  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    for (const [entry, wait] of this.#waits) {
      if (wait.untilMs > nowMs) break;
      this.giveUp(entry);
    }
  }
}
