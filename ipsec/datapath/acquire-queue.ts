// Where outbound packets wait while key management finds them a child (RFC 4301 §5.1, step 3b).
import type { Disposition } from '../drops.js';
import type { EngineEvents } from '../keying.js';
import type { Packet } from '../packet.js';
import type { Child } from '../sad/child.js';
import { Side } from '../spd/flow.js';
import type { Flow } from '../spd/flow.js';
import type { SpdEntry } from '../spd/spd.js';
import type { EngineContext } from './pipeline.js';

export const MAX_QUEUED_PER_POLICY = 16;
/** Well below the pool's size, so that tunnels that are down cannot starve those that are up. */
export const MAX_QUEUED = 256;
export const ACQUIRE_TIMEOUT_MS = 5000;

interface PendingAcquire {
  readonly untilMs: number;
  readonly packets: Packet[];
}

export class AcquireQueue {
  readonly #acquires = new Map<SpdEntry, PendingAcquire>();
  readonly #context: EngineContext;
  readonly #events: EngineEvents<Child>;
  #waiting = 0;
  #nowMs = 0;

  constructor(context: EngineContext, events: EngineEvents<Child>) {
    this.#context = context;
    this.#events = events;
  }

  /** The first packet raises the acquire. */
  hold(packet: Packet, entry: SpdEntry, flow: Flow): Disposition {
    const known = this.#acquires.get(entry);
    const hasRoom =
      (known?.packets.length ?? 0) < MAX_QUEUED_PER_POLICY && this.#waiting < MAX_QUEUED;
    if (hasRoom) this.#waiting += 1;
    if (known === undefined) this.raise(entry, flow, hasRoom ? [packet] : []);
    else if (hasRoom) known.packets.push(packet);
    return hasRoom ? 'taken' : 'no_sa';
  }

  /** Asks key management for a child, unless it has just been asked. */
  raise(entry: SpdEntry, flow: Flow, packets?: Packet[]): void {
    if (this.#acquires.has(entry)) return;
    this.#acquires.set(entry, {
      untilMs: this.#nowMs + ACQUIRE_TIMEOUT_MS,
      packets: packets ?? [],
    });
    this.#events.acquire(entry.policy, flow.toSelector(Side.Local), flow.toSelector(Side.Remote));
  }

  /** Ends a policy's wait, and gives its packets to the caller. */
  release(entry: SpdEntry): Packet[] {
    const packets = this.#acquires.get(entry)?.packets ?? [];
    this.#acquires.delete(entry);
    this.#waiting -= packets.length;
    return packets;
  }

  giveUp(entry: SpdEntry): void {
    for (const packet of this.release(entry)) this.#context.settle(packet, 'no_sa');
  }

  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    for (const [entry, pending] of this.#acquires) {
      if (pending.untilMs > nowMs) break;
      this.giveUp(entry);
    }
  }
}
