// The fields of a packet that selectors look at, as one small array of numbers.
import { addressToBytes, bytesToNumber, familyOf } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { sourceOffset } from '../ip/header.js';
import { Quote } from '../ip/icmp.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import { LAST_PORT } from './selector.js';
import type { Selector } from './selector.js';

export const Side = { Local: 0, Remote: 1 } as const;
export type Side = (typeof Side)[keyof typeof Side];

/**
 * The protocol, the two ports, then the two addresses word by word, so that IPv4 uses only the
 * front. Address words have their top bit flipped: then signed order is the order of addresses.
 */
export const PROTOCOL_FIELD = 0;
export const FLOW_FIELDS = { 4: 5, 6: 11 } as const;
export const TOP_BIT = 1 << 31;
/** A later fragment, or a protocol without ports: only "any port" matches (RFC 4301 §4.4.1.1). */
export const OPAQUE_PORT = -1;

export function portField(side: number): number {
  return 1 + side;
}

export function addressField(side: number, word: number): number {
  return 3 + 2 * word + side;
}

export function addressWords(family: Family): number {
  return family === 4 ? 1 : 4;
}

export class Flow {
  family: Family = 4;
  readonly fields = new Int32Array(FLOW_FIELDS[6]);
  readonly #quote = new Quote();

  /** `source` says which side the packet comes from. */
  read(packet: Packet, source: Side): void {
    this.family = packet.family;
    this.#readAddresses(packet.view, packet.start, source);
    const payloadEnd = packet.isLaterFragment ? packet.payloadStart : packet.end;
    this.#readPorts(packet.view, packet.protocol, packet.payloadStart, payloadEnd, source);
  }

  /**
   * Reads the traffic that an ICMP error is about, which flowed the other way (RFC 4301 §6.2).
   * Returns false unless the packet is such an error, on its way to the sender of that traffic.
   */
  readQuoted(packet: Packet, source: Side): boolean {
    const quote = this.#quote;
    if (!quote.read(packet) || !isSentToQuotedSource(packet, quote.start)) return false;
    const payloadEnd = quote.isLaterFragment ? quote.payloadStart : packet.end;
    this.family = packet.family;
    this.#readAddresses(packet.view, quote.start, 1 - source);
    this.#readPorts(packet.view, quote.protocol, quote.payloadStart, payloadEnd, 1 - source);
    return true;
  }

  /** Sets the flow without a packet. */
  describe(
    protocol: number,
    local: string,
    remote: string,
    localPort = OPAQUE_PORT,
    remotePort = OPAQUE_PORT,
  ): void {
    this.family = familyOf(remote);
    this.fields.set([protocol, localPort, remotePort]);
    [local, remote].forEach((address, side) => {
      const bytes = Buffer.from(addressToBytes(address));
      for (let word = 0; word < bytes.length / 4; word++) {
        this.fields[addressField(side, word)] = bytes.readInt32BE(word * 4) ^ TOP_BIT;
      }
    });
  }

  /** One end of this very flow, for an acquire. */
  toSelector(side: Side): Selector {
    const { family, fields } = this;
    const bytes = Buffer.alloc(addressWords(family) * 4);
    for (let word = 0; word < addressWords(family); word++) {
      bytes.writeInt32BE(fields[addressField(side, word)] ^ TOP_BIT, word * 4);
    }
    const address = bytesToNumber(bytes);
    const port = fields[portField(side)];
    const [firstPort, lastPort] = port === OPAQUE_PORT ? [0, LAST_PORT] : [port, port];
    return {
      family,
      first: address,
      last: address,
      protocol: fields[PROTOCOL_FIELD],
      firstPort,
      lastPort,
    };
  }

  #readAddresses(view: DataView, header: number, source: number): void {
    const words = addressWords(this.family);
    const at = header + sourceOffset(this.family);
    for (let word = 0; word < words; word++) {
      this.fields[addressField(source, word)] = view.getInt32(at + word * 4) ^ TOP_BIT;
      this.fields[addressField(1 - source, word)] =
        view.getInt32(at + (words + word) * 4) ^ TOP_BIT;
    }
  }

  #readPorts(view: DataView, protocol: number, at: number, end: number, source: number): void {
    let sourcePort = OPAQUE_PORT;
    let destinationPort = OPAQUE_PORT;
    if (at + 4 <= end && usesPorts(protocol)) {
      sourcePort = view.getUint16(at);
      destinationPort = view.getUint16(at + 2);
    } else if (at + 2 <= end && (protocol === Protocol.Icmp || protocol === Protocol.Icmpv6)) {
      sourcePort = destinationPort = view.getUint16(at);
    }
    this.fields[PROTOCOL_FIELD] = protocol;
    this.fields[portField(source)] = sourcePort;
    this.fields[portField(1 - source)] = destinationPort;
  }
}

function usesPorts(protocol: number): boolean {
  return (
    protocol === Protocol.Tcp ||
    protocol === Protocol.Udp ||
    protocol === Protocol.Sctp ||
    protocol === Protocol.UdpLite
  );
}

function isSentToQuotedSource({ view, start, family }: Packet, quote: number): boolean {
  const addressBytes = addressWords(family) * 4;
  const source = sourceOffset(family);
  for (let at = source; at < source + addressBytes; at += 4) {
    if (view.getInt32(quote + at) !== view.getInt32(start + addressBytes + at)) return false;
  }
  return true;
}
