// Rewrites the addresses of a packet 1:1, and those that an ICMP error quotes (RFC 3022 §4).
import type { Verdict } from '../drops.js';
import { numberToBytes } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { adjustChecksum, sumWords } from '../ip/checksum.js';
import { addressLength, sourceOffset } from '../ip/header.js';
import { Quote } from '../ip/icmp.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import type { Selector } from '../spd/selector.js';
import type { Mapping, Translation } from '../spd/translation.js';

/** Where each protocol whose checksum covers the addresses has it. */
const CHECKSUM_OFFSETS: Readonly<Partial<Record<number, number>>> = {
  [Protocol.Tcp]: 16,
  [Protocol.Udp]: 6,
  [Protocol.Dccp]: 6,
  [Protocol.UdpLite]: 6,
  [Protocol.Icmpv6]: 2,
};
const ICMP_CHECKSUM_OFFSET = 2;
const IPV4_CHECKSUM_OFFSET = 10;

/** A mapping in one direction. */
interface Rule {
  readonly family: Family;
  readonly from: Uint8Array;
  readonly to: Uint8Array;
  readonly mask: Uint8Array;
}

type Header = Pick<Packet, 'start' | 'protocol' | 'payloadStart' | 'isLaterFragment'>;

/** For the packets of one tunnel that go one way. */
export class Translator {
  readonly #sourceRules: readonly Rule[];
  readonly #destinationRules: readonly Rule[];
  readonly #quote = new Quote();

  constructor({ local, remote }: Translation, direction: 'inbound' | 'outbound') {
    const isOutbound = direction === 'outbound';
    const ruleOf = ({ here, there }: Mapping): Rule =>
      isOutbound ? newRule(here, there) : newRule(there, here);
    this.#sourceRules = (isOutbound ? local : remote).map(ruleOf);
    this.#destinationRules = (isOutbound ? remote : local).map(ruleOf);
  }

  /** Refuses an untranslated address that would pass for a translated one. */
  translate(packet: Packet): Verdict {
    const isClear =
      rewrite(packet, packet, this.#sourceRules, this.#destinationRules) &&
      (!this.#quote.read(packet) || this.#rewriteQuote(packet));
    return isClear ? 'pass' : 'selector_mismatch';
  }

  /** The quoted packet went the other way. */
  #rewriteQuote(packet: Packet): boolean {
    const { view, end, payloadStart } = packet;
    const quote = this.#quote;
    const before = sumWords(view, quote.start, end);
    const isClear = rewrite(packet, quote, this.#destinationRules, this.#sourceRules);
    const after = sumWords(view, quote.start, end);
    adjustChecksum(view, payloadStart + ICMP_CHECKSUM_OFFSET, before, after);
    return isClear;
  }
}

function newRule(from: Selector, to: Selector): Rule {
  const { family } = from;
  return {
    family,
    from: numberToBytes(family, from.first),
    to: numberToBytes(family, to.first),
    mask: numberToBytes(family, from.last - from.first).map((hostBits) => ~hostBits),
  };
}

function rewrite(
  packet: Packet,
  header: Header,
  sourceRules: readonly Rule[],
  destinationRules: readonly Rule[],
): boolean {
  const { view, family, end } = packet;
  const bytes = addressLength(family);
  const at = header.start + sourceOffset(family);
  const before = sumWords(view, at, at + 2 * bytes);
  if (!mapAddress(packet, at, sourceRules) || !mapAddress(packet, at + bytes, destinationRules)) {
    return false;
  }
  const after = sumWords(view, at, at + 2 * bytes);
  if (family === 4) adjustChecksum(view, header.start + IPV4_CHECKSUM_OFFSET, before, after);

  const checksumAt = header.payloadStart + (CHECKSUM_OFFSETS[header.protocol] ?? Infinity);
  if (header.isLaterFragment || checksumAt + 2 > end) return true;
  // To UDP, zero means that there is no checksum (RFC 768).
  const isUdp = header.protocol === Protocol.Udp || header.protocol === Protocol.UdpLite;
  if (isUdp && view.getUint16(checksumAt) === 0) return true;
  adjustChecksum(view, checksumAt, before, after);
  if (isUdp && view.getUint16(checksumAt) === 0) view.setUint16(checksumAt, 0xffff);
  return true;
}

function mapAddress({ bytes, family }: Packet, at: number, rules: readonly Rule[]): boolean {
  let isNameTaken = false;
  for (const rule of rules) {
    if (rule.family !== family) continue;
    const { from, to, mask } = rule;
    if (isWithin(bytes, at, from, mask)) {
      for (let index = 0; index < to.length; index++) bytes[at + index] ^= from[index] ^ to[index];
      return true;
    }
    isNameTaken ||= isWithin(bytes, at, to, mask);
  }
  return !isNameTaken;
}

function isWithin(bytes: Uint8Array, at: number, prefix: Uint8Array, mask: Uint8Array): boolean {
  for (let index = 0; index < prefix.length; index++) {
    if ((bytes[at + index] & mask[index]) !== prefix[index]) return false;
  }
  return true;
}
