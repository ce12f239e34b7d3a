// Inbound SAs that have an SPI and no keys yet (RFC 2367 §3.1.1). A responder may send as soon as it
// has answered (RFC 7296 §2.8), and its packets then reach us before IKE has installed the SA.
import type { Packet } from '../packet.js';
import type { EngineContext } from './pipeline.js';

/** Well below the pool's size. Only the peer is told such an SPI, so nobody else can fill it. */
export const MAX_EARLY_PACKETS = 256;
export const EARLY_TIMEOUT_MS = 2000;

export class LarvalSas {
  readonly #spis = new Set<number>();
  readonly #early = new Map<number, { untilMs: number; packets: Packet[] }>();
  #waiting = 0;
  #nowMs = 0;

  constructor(private readonly context: EngineContext) {}

  add(spi: number): void {
    this.#spis.add(spi | 0);
  }

  has(spi: number): boolean {
    return this.#spis.has(spi | 0);
  }

  /** Takes over a packet whose SPI no SA has, if one is about to. */
  hold(packet: Packet): boolean {
    const spi = packet.spi | 0;
    if (!this.#spis.has(spi) || this.#waiting === MAX_EARLY_PACKETS) return false;
    const early = this.#early.get(spi) ?? { untilMs: this.#nowMs + EARLY_TIMEOUT_MS, packets: [] };
    this.#early.set(spi, early);
    early.packets.push(packet);
    this.#waiting += 1;
    return true;
  }

  /** Gives its packets to the caller. */
  delete(spi: number): Packet[] {
    this.#spis.delete(spi | 0);
    return this.#take(spi | 0);
  }

  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    for (const [spi, { untilMs }] of this.#early) {
      if (untilMs > nowMs) break;
      for (const packet of this.#take(spi)) this.context.settle(packet, 'unknown_spi');
    }
  }

  #take(spi: number): Packet[] {
    const packets = this.#early.get(spi)?.packets ?? [];
    this.#early.delete(spi);
    this.#waiting -= packets.length;
    return packets;
  }
}
