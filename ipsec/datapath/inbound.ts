// The way in (RFC 4301 §5.2), for live traffic and for traces:
//
//   unwrap → [ OCF ] → processDone → review → the next header, or deliver
import type { Disposition, DropReason, Verdict } from '../drops.js';
import {
  finishHeader,
  inheritEcn,
  movePayloadStart,
  parseIp,
  UDP_HEADER_BYTES,
} from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import { Reassembler } from '../ip/reassembly.js';
import type { Packet } from '../packet.js';
import type { Sa } from '../sad/sa.js';
import { ahInput } from './ah.js';
import { espInput } from './esp.js';
import { ipcompInput, ipcompSkip } from './ipcomp.js';
import { LarvalSas } from './larval-sas.js';
import { hasIpsecHeader, hasIpsecProtocol, ipsecProtocolOf, spiOf } from './locate.js';
import type { EngineContext, Pipeline } from './pipeline.js';

/** `unwrap` takes off another IPsec header; `reassemble` asks again once the datagram is whole. */
export type Review = Verdict | 'unwrap' | 'reassemble';

/** The decisions on the way in. A gateway takes them from its SAD and SPD, replay from a key file. */
export interface InboundRules {
  /** The SA for the header at hand, whose SPI is in `packet.spi`. */
  findSa(packet: Packet, protocol: number): Sa | DropReason;
  /** The packet has passed its SA, and its outer header is still in place. */
  authenticated(packet: Packet): void;
  /** Whether the IP packet that the SA gave up is the inside of a tunnel. */
  endsTunnel(packet: Packet): boolean;
  /** Judges what is an ordinary, parsed IP packet again. */
  review(packet: Packet, leftTunnel: boolean): Review;
  deliver(packet: Packet): void;
}

export class Inbound implements Pipeline {
  readonly larvalSas: LarvalSas;
  readonly #rules: InboundRules;
  readonly #reassembler: Reassembler;

  constructor(
    readonly context: EngineContext,
    rules: InboundRules,
  ) {
    this.larvalSas = new LarvalSas(context);
    this.#rules = rules;
    this.#reassembler = new Reassembler(context.pool, context.count);
  }

  /** Takes a whole IP packet, or a fragment, that carries ESP, AH, IPComp or ESP in UDP. */
  input(packet: Packet): void {
    const verdict = parseIp(packet);
    this.context.settle(packet, verdict === 'pass' ? this.#unwrap(packet) : verdict);
  }

  /** The packets that waited for this SPI go on, to its SA if it has one by now. */
  releaseSpi(spi: number): void {
    for (const packet of this.larvalSas.delete(spi))
      this.context.settle(packet, this.#unwrap(packet));
  }

  tick(nowMs: number): void {
    this.larvalSas.tick(nowMs);
    this.#reassembler.tick(nowMs);
  }

  processDone(packet: Packet): Disposition {
    this.#rules.authenticated(packet);
    const { protocol } = packet;
    if (protocol === Protocol.None) return 'dummy';
    const { inner } = packet.sa;
    if (inner !== undefined && inner.pending > 0 && protocol !== Protocol.Ipcomp) {
      // It came uncompressed, and must not overtake the packets that are being inflated.
      const verdict = packet.cross(inner);
      return verdict === 'pass' ? ipcompSkip(packet, inner) : verdict;
    }
    const leftTunnel =
      (protocol === Protocol.Ipv4 || protocol === Protocol.Ipv6) && this.#rules.endsTunnel(packet);
    const verdict = leftTunnel ? decapsulate(packet) : rejoinHeader(packet);
    return verdict === 'pass' ? this.#review(packet, leftTunnel) : verdict;
  }

  #unwrap(packet: Packet): Disposition {
    if (packet.isFragment) {
      const verdict = this.#reassemble(packet);
      if (verdict !== 'pass') return verdict === 'stored' ? 'taken' : verdict;
    }
    if (!hasIpsecHeader(packet)) return hasIpsecProtocol(packet) ? 'truncated' : 'policy_mismatch';
    packet.spi = spiOf(packet);
    const sa = this.#rules.findSa(packet, ipsecProtocolOf(packet));
    if (typeof sa === 'string') return this.larvalSas.hold(packet) ? 'taken' : sa;
    const verdict = packet.cross(sa);
    if (verdict !== 'pass') return verdict;

    packet.sourcePort = 0;
    packet.isNewest = false;
    if (packet.protocol === Protocol.Udp) {
      packet.sourcePort = packet.view.getUint16(packet.payloadStart);
      packet.payloadStart += UDP_HEADER_BYTES;
    }
    if (sa.protocol === Protocol.Esp) return espInput(packet, sa);
    return sa.protocol === Protocol.Ah ? ahInput(packet, sa) : ipcompInput(packet);
  }

  #review(packet: Packet, leftTunnel: boolean): Disposition {
    const review = this.#rules.review(packet, leftTunnel);
    if (review === 'pass') {
      this.#rules.deliver(packet);
      return 'taken';
    }
    if (review === 'unwrap') return this.#unwrap(packet);
    if (review !== 'reassemble') return review;
    const verdict = this.#reassemble(packet);
    if (verdict === 'stored') return 'taken';
    return verdict === 'pass' ? this.#review(packet, leftTunnel) : verdict;
  }

  /** Fragments that came through a tunnel are joined only with others from that tunnel. */
  #reassemble(packet: Packet): Verdict | 'stored' {
    const scope = packet.saCount === 0 ? '' : `in ${packet.sa.child?.policy.tunnel}`;
    return this.#reassembler.add(packet, scope);
  }
}

function decapsulate(packet: Packet): Verdict {
  const { trafficClass } = packet;
  const announced = packet.protocol === Protocol.Ipv4 ? 4 : 6;
  packet.start = packet.payloadStart;
  const verdict = parseIp(packet);
  if (verdict !== 'pass') return verdict;
  return packet.family === announced ? inheritEcn(packet, trafficClass) : 'malformed';
}

/** In transport mode, UDP's own length tells the payload from TFC padding (RFC 4303 §2.7). */
function cutTfcPadding(packet: Packet): void {
  const { view, payloadStart, end } = packet;
  if (packet.sa.protocol !== Protocol.Esp || payloadStart + UDP_HEADER_BYTES > end) return;
  const length = view.getUint16(payloadStart + 4);
  if (length >= UDP_HEADER_BYTES && payloadStart + length < end) packet.end = payloadStart + length;
}

function rejoinHeader(packet: Packet): Verdict {
  if (packet.protocol === Protocol.Udp) cutTfcPadding(packet);
  movePayloadStart(packet, packet.payloadStart);
  const verdict = finishHeader(packet);
  return verdict === 'pass' ? parseIp(packet) : verdict;
}
