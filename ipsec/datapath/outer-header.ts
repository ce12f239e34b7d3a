// The headers that a child puts in front of its packets (RFC 4301 §5.1.2, RFC 3948 §2.1).
import { addressToBytes, familyOf } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import {
  DEFAULT_HOP_LIMIT,
  DONT_FRAGMENT,
  IP_HEADER_BYTES,
  movePayloadStart,
  UDP_HEADER_BYTES,
} from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import type { Path } from '../keying.js';
import type { Packet } from '../packet.js';

export class OuterHeader {
  readonly family: Family;
  readonly ipBytes: number;
  readonly udpBytes: number;
  /** The local address and then the remote one, in 32-bit words. */
  readonly #addresses: number[] = [];
  readonly #localPort: number;
  readonly #remotePort: number;
  #lastId: number;

  constructor({ local, remote, udp }: Path, firstId: number) {
    this.family = familyOf(remote);
    if (familyOf(local) !== this.family) throw new RangeError(`${local} cannot reach ${remote}`);
    this.ipBytes = IP_HEADER_BYTES[this.family];
    this.udpBytes = udp === undefined ? 0 : UDP_HEADER_BYTES;
    const both = Buffer.concat([addressToBytes(local), addressToBytes(remote)]);
    for (let at = 0; at < both.length; at += 4) this.#addresses.push(both.readInt32BE(at));
    this.#localPort = udp?.localPort ?? 0;
    this.#remotePort = udp?.remotePort ?? 0;
    this.#lastId = firstId & 0xffff;
  }

  /** Never 0, which a raw socket would replace behind AH's back. */
  nextId(): number {
    this.#lastId = (this.#lastId % 0xffff) + 1;
    return this.#lastId;
  }

  /** Copies DSCP, ECN (RFC 6040 §4.1) and DF from the inner packet. `finishHeader` does the rest. */
  prependIp(packet: Packet): void {
    const { view, trafficClass } = packet;
    const start = packet.payloadStart - this.ipBytes;
    if (this.family === 4) {
      const idAndFlags = (this.nextId() << 16) | (packet.mayFragment ? 0 : DONT_FRAGMENT);
      view.setUint16(start, 0x4500 | trafficClass);
      view.setInt32(start + 4, idAndFlags);
      view.setUint8(start + 8, DEFAULT_HOP_LIMIT);
    } else {
      view.setInt32(start, 0x60000000 | (trafficClass << 20));
      view.setUint8(start + 7, DEFAULT_HOP_LIMIT);
    }
    const addresses = this.#addresses;
    const first = packet.payloadStart - addresses.length * 4;
    for (let i = 0; i < addresses.length; i++) view.setInt32(first + i * 4, addresses[i]);
    packet.start = start;
    packet.family = this.family;
    packet.headerBytes = this.ipBytes;
    packet.protocolOffset = this.family === 4 ? 9 : 6;
  }

  /** The checksum is left zero; a UDP socket fills it in. */
  prependUdp(packet: Packet): void {
    movePayloadStart(packet, packet.payloadStart - UDP_HEADER_BYTES);
    const { view, payloadStart } = packet;
    view.setUint16(payloadStart, this.#localPort);
    view.setUint16(payloadStart + 2, this.#remotePort);
    view.setUint16(payloadStart + 4, packet.end - payloadStart);
    view.setUint16(payloadStart + 6, 0);
    packet.protocol = Protocol.Udp;
  }

  /** Whether an inbound packet, its outer header still in place, came from our remote end. */
  isFromRemote({ view, start, family, sourcePort }: Packet): boolean {
    if (family !== this.family || sourcePort !== this.#remotePort) return false;
    const words = this.#addresses.length / 2;
    const source = start + this.ipBytes - words * 8;
    for (let i = 0; i < words; i++) {
      if (view.getInt32(source + i * 4) !== this.#addresses[words + i]) return false;
    }
    return true;
  }
}
