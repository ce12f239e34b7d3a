// ICMP (RFC 792) and ICMPv6 (RFC 4443): answers to ping, errors about our packets, and our own errors.
import type { Verdict } from '../../ipsec/drops.js';
import type { Family } from '../../ipsec/ip/address.js';
import {
  addressLength,
  FRAGMENT_HEADER_BYTES,
  FRAGMENT_OFFSET_MASK,
  IP_HEADER_BYTES,
  sourceOffset,
} from '../../ipsec/ip/header.js';
import { ICMP_HEADER_BYTES, isIcmpError } from '../../ipsec/ip/icmp.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { pathOf } from './ip.js';
import type { Ip } from './ip.js';
import type { Path } from './tcp/tcp.js';

/** A path MTU, or why the destination cannot be reached. */
export type IcmpError = number | 'EHOSTUNREACH' | 'ENETUNREACH' | 'ECONNREFUSED';

/** `quoted` is the start of our packet's payload: 8 bytes or more. */
type OnError = (path: Path, protocol: number, quoted: Uint8Array, error: IcmpError) => void;

const VERSIONS = {
  4: { protocol: Protocol.Icmp, echo: 8, reply: 0, unreachable: 3, port: 3, maxErrorBytes: 576 },
  6: {
    protocol: Protocol.Icmpv6,
    echo: 128,
    reply: 129,
    unreachable: 1,
    port: 4,
    maxErrorBytes: 1280,
  },
} as const;
const FRAGMENTATION_NEEDED = 4;
const PACKET_TOO_BIG = 2;
const NO_ROUTE = 0;
const LEAST_QUOTED_BYTES = 8;
/** RFC 4443 §2.4 (f) asks for a limit. */
const ERRORS_PER_SECOND = 1000;

export class Icmp {
  #second = 0;
  #errorsSent = 0;

  constructor(
    private readonly ip: Ip,
    private readonly now: () => number,
    private readonly onError: OnError,
  ) {}

  input(packet: Packet): Verdict {
    const { bytes, payloadStart, end, family } = packet;
    const { protocol, echo, reply } = VERSIONS[family];
    if (packet.protocol !== protocol) return 'no_listener';
    if (end - payloadStart < ICMP_HEADER_BYTES) return 'truncated';
    if (isIcmpError(packet)) return this.#readError(packet);
    if (bytes[payloadStart] !== echo) return 'no_listener';
    const answer = this.ip.prepare(pathOf(packet), protocol, end - payloadStart);
    if (answer === undefined) return 'send_queue_full';
    answer.bytes.set(bytes.subarray(payloadStart, end), answer.payloadStart);
    answer.view.setUint16(answer.payloadStart, reply << 8);
    this.ip.send(answer);
    return 'pass';
  }

  /** Tells the sender that nothing listens on the UDP port. */
  refuse(offender: Packet): void {
    const second = Math.floor(this.now() / 1000);
    if (second !== this.#second) [this.#second, this.#errorsSent] = [second, 0];
    if (++this.#errorsSent > ERRORS_PER_SECOND) return;
    const { family, bytes, start, length } = offender;
    const { protocol, unreachable, port, maxErrorBytes } = VERSIONS[family];
    const quoted = Math.min(length, maxErrorBytes - IP_HEADER_BYTES[family] - ICMP_HEADER_BYTES);
    const error = this.ip.prepare(pathOf(offender), protocol, ICMP_HEADER_BYTES + quoted);
    if (error === undefined) return;
    error.bytes.set([unreachable, port, 0, 0, 0, 0, 0, 0], error.payloadStart);
    error.bytes.set(bytes.subarray(start, start + quoted), error.payloadStart + ICMP_HEADER_BYTES);
    this.ip.send(error);
  }

  #readError(packet: Packet): Verdict {
    const { bytes, family, end } = packet;
    const quote = packet.payloadStart + ICMP_HEADER_BYTES;
    if (quote + IP_HEADER_BYTES[family] + LEAST_QUOTED_BYTES > end) return 'truncated';
    if (bytes[quote] >> 4 !== family) return 'malformed';
    const payload = findQuotedPayload(packet, quote);
    if (payload === undefined) return 'pass';
    if (payload.start + LEAST_QUOTED_BYTES > end) return 'truncated';
    const source = quote + sourceOffset(family);
    const destination = source + addressLength(family);
    const path = {
      local: bytes.slice(source, destination),
      remote: bytes.slice(destination, destination + addressLength(family)),
    };
    this.onError(
      path,
      payload.protocol,
      bytes.subarray(payload.start, end),
      meaningOf(packet, family),
    );
    return 'pass';
  }
}

/** A later fragment has none. The only extension header that we send is that of a fragment. */
function findQuotedPayload(
  { bytes, view, family }: Packet,
  quote: number,
): { protocol: number; start: number } | undefined {
  if (family === 4) {
    if ((view.getUint16(quote + 6) & FRAGMENT_OFFSET_MASK) !== 0) return undefined;
    return { protocol: bytes[quote + 9], start: quote + (bytes[quote] & 0x0f) * 4 };
  }
  const start = quote + IP_HEADER_BYTES[6];
  if (bytes[quote + 6] !== Protocol.Fragment) return { protocol: bytes[quote + 6], start };
  if (view.getUint16(start + 2) >> 3 !== 0) return undefined;
  return { protocol: bytes[start], start: start + FRAGMENT_HEADER_BYTES };
}

function meaningOf({ bytes, view, payloadStart }: Packet, family: Family): IcmpError {
  const [type, code] = bytes.subarray(payloadStart);
  const { unreachable, port } = VERSIONS[family];
  if (family === 6 && type === PACKET_TOO_BIG) return view.getUint32(payloadStart + 4);
  if (type !== unreachable) return 'EHOSTUNREACH';
  if (family === 4 && code === FRAGMENTATION_NEEDED) return view.getUint16(payloadStart + 6);
  if (code === port) return 'ECONNREFUSED';
  return code === NO_ROUTE ? 'ENETUNREACH' : 'EHOSTUNREACH';
}
