// The headers that a child puts in front of its packets (RFC 4301 §5.1.2, RFC 3948 §2.1).
import type { Verdict } from '../drops.js';
import { addressToBytes, familyOf } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { checksumOf, sumWords } from '../ip/checksum.js';
import {
  DEFAULT_HOP_LIMIT,
  DONT_FRAGMENT,
  finishHeader,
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
  readonly #addressSum: number;
  /** The local port and then the remote one, as one word. */
  readonly #ports: number;
  #lastId: number;

  constructor({ local, remote, udp }: Path, firstId: number) {
    this.family = familyOf(remote);
    if (familyOf(local) !== this.family) throw new RangeError(`${local} cannot reach ${remote}`);
    this.ipBytes = IP_HEADER_BYTES[this.family];
    this.udpBytes = udp === undefined ? 0 : UDP_HEADER_BYTES;
    const both = Buffer.concat([addressToBytes(local), addressToBytes(remote)]);
    for (let at = 0; at < both.length; at += 4) this.#addresses.push(both.readInt32BE(at));
    this.#addressSum = sumWords(new DataView(both.buffer, both.byteOffset), 0, both.length);
    this.#ports = udp === undefined ? 0 : (udp.localPort << 16) | udp.remotePort;
    this.#lastId = firstId & 0xffff;
  }

  /** Never 0, which a raw socket would replace behind AH's back. */
  nextId(): number {
    this.#lastId = (this.#lastId % 0xffff) + 1;
    return this.#lastId;
  }

  /** Copies DSCP, ECN (RFC 6040 §4.1) and DF from the inner packet. */
  prependIp(packet: Packet): Verdict {
    const { view, payloadStart } = packet;
    const addresses = this.#addresses;
    const first = payloadStart - addresses.length * 4;
    for (let i = 0; i < addresses.length; i++) view.setInt32(first + i * 4, addresses[i]);
    packet.start = payloadStart - this.ipBytes;
    packet.family = this.family;
    packet.headerBytes = this.ipBytes;
    return this.family === 4 ? this.#writeIpv4(packet) : writeIpv6(packet);
  }

  /** Summed from its parts, since reading them back would wait for the writes. */
  #writeIpv4(packet: Packet): Verdict {
    const { view, start, length } = packet;
    if (length > 0xffff) return 'too_big';
    const service = 0x4500 | packet.trafficClass;
    const id = this.nextId();
    const flags = packet.mayFragment ? 0 : DONT_FRAGMENT;
    const next = (DEFAULT_HOP_LIMIT << 8) | packet.protocol;
    const checksum = checksumOf(service + length + id + flags + next + this.#addressSum);
    view.setInt32(start, (service << 16) | length);
    view.setInt32(start + 4, (id << 16) | flags);
    view.setInt32(start + 8, (next << 16) | checksum);
    packet.protocolOffset = 9;
    return 'pass';
  }

  /** The checksum is left zero; a UDP socket fills it in. */
  prependUdp(packet: Packet): void {
    movePayloadStart(packet, packet.payloadStart - UDP_HEADER_BYTES);
    const { view, payloadStart } = packet;
    view.setInt32(payloadStart, this.#ports);
    view.setInt32(payloadStart + 4, (packet.end - payloadStart) << 16);
    packet.protocol = Protocol.Udp;
  }

  /** Whether an inbound packet, its outer header still in place, came from our remote end. */
  isFromRemote({ view, start, family, sourcePort }: Packet): boolean {
    if (family !== this.family || sourcePort !== (this.#ports & 0xffff)) return false;
    const words = this.#addresses.length / 2;
    const source = start + this.ipBytes - words * 8;
    for (let i = 0; i < words; i++) {
      if (view.getInt32(source + i * 4) !== this.#addresses[words + i]) return false;
    }
    return true;
  }
}

function writeIpv6(packet: Packet): Verdict {
  const { view, start } = packet;
  view.setInt32(start, 0x60000000 | (packet.trafficClass << 20));
  view.setUint8(start + 7, DEFAULT_HOP_LIMIT);
  packet.protocolOffset = 6;
  return finishHeader(packet);
}
