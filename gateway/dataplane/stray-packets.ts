// Picks a few of the packets whose SPI is unknown, so that IKE can tell their senders.
import type { StrayPacket } from '../../ipsec/ike/api.js';
import { NAT_T_PORT } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { addressesOf } from './outer-header.js';

/** Anyone can send such packets, and each that is picked costs a message. */
const SPIS_PER_TICK = 100;

export class StrayPackets {
  readonly #picked = new Set<number>();

  constructor(private readonly tell: (stray: StrayPacket) => void) {}

  take(packet: Packet): void {
    const { spi, sourcePort } = packet;
    if (this.#picked.size === SPIS_PER_TICK || this.#picked.has(spi)) return;
    this.#picked.add(spi);
    const { source, destination } = addressesOf(packet);
    this.tell({
      spi: spi >>> 0,
      bytes: packet.end - packet.payloadStart,
      local: { address: destination, port: sourcePort && NAT_T_PORT },
      remote: { address: source, port: sourcePort },
    });
  }

  tick(): void {
    this.#picked.clear();
  }
}
