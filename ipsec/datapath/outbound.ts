// The way out (RFC 4301 §5.1). The methods follow a packet, in this order:
//
//   route → fit → protect → applySa → [ OCF ] → processDone → next SA, carrying tunnel, or the wire
import type { Disposition } from '../drops.js';
import { writePayloadChecksum } from '../ip/checksum.js';
import { Fragmenter } from '../ip/fragment.js';
import { destinationAddress, finishHeader, parseIp } from '../ip/header.js';
import { deservesIcmpError, tooBigAnswer } from '../ip/icmp.js';
import { clampMss } from '../ip/mss.js';
import { Protocol } from '../ip/protocols.js';
import { Reassembler } from '../ip/reassembly.js';
import { Counter } from '../keying.js';
import type { EngineEvents } from '../keying.js';
import type { Packet } from '../packet.js';
import type { Child } from '../sad/child.js';
import type { Sa } from '../sad/sa.js';
import type { Sad } from '../sad/sad.js';
import { Flow, Side } from '../spd/flow.js';
import type { Spd, SpdEntry } from '../spd/spd.js';
import { AcquireQueue } from './acquire-queue.js';
import { ahOutput } from './ah.js';
import { espOutput } from './esp.js';
import { ipcompOutput } from './ipcomp.js';
import { hasIpsecHeader, ipsecProtocolOf, spiOf } from './locate.js';
import { MINIMUM_PATH_MTU } from './mtu.js';
import type { EngineContext, Pipeline } from './pipeline.js';
import { Run } from './run.js';

/** Where finished packets go. Each call hands the packet over; the taker releases it to the pool. */
export interface Ports {
  /** A protected packet for the wire. */
  transmit(packet: Packet): void;
  /** A clear packet for the TUN device `packet.interfaceId`. */
  deliver(packet: Packet): void;
}

/** The most that one bundle adds: IPv6, AH, ESP and IPComp in front; padding and an ICV behind. */
const BUNDLE_HEAD_BYTES = 160;
const BUNDLE_TAIL_BYTES = 96;
/** RFC 4443 §2.4 (f) asks for a limit. */
const ICMP_ERRORS_PER_TICK = 500;

export class Outbound implements Pipeline {
  readonly acquireQueue: AcquireQueue;
  /** That of the present run. */
  readonly #flow = new Flow();
  readonly #run: Run<SpdEntry>;
  readonly #spd: Spd;
  readonly #sad: Sad;
  readonly #ports: Ports;
  readonly #fragmenter: Fragmenter;
  readonly #reassembler: Reassembler;
  #icmpBudget = ICMP_ERRORS_PER_TICK;

  constructor(
    readonly context: EngineContext,
    spd: Spd,
    sad: Sad,
    ports: Ports,
    events: EngineEvents<Child>,
  ) {
    this.acquireQueue = new AcquireQueue(context, events);
    this.#run = new Run(spd);
    this.#spd = spd;
    this.#sad = sad;
    this.#ports = ports;
    this.#fragmenter = new Fragmenter(context.pool, context.random);
    this.#reassembler = new Reassembler(context.pool, context.count);
  }

  tick(nowMs: number): void {
    this.#icmpBudget = ICMP_ERRORS_PER_TICK;
    this.#reassembler.tick(nowMs);
    this.acquireQueue.tick(nowMs);
  }

  /** Finds the policy and the child for a parsed packet. */
  route(packet: Packet): Disposition {
    if (packet.isFragment && this.#spd.usesPorts) return this.#routeWhole(packet);
    const match = this.#run.decisionFor(packet);
    return match === undefined ? this.#beginRun(packet) : this.#routeUnder(match, packet, true);
  }

  #beginRun(packet: Packet): Disposition {
    const own = this.#findPolicy(packet);
    this.#run.begin(packet, own?.policy.action === 'protect' ? own : undefined);
    const match = own ?? this.#findQuotedPolicy(packet);
    // The host's own rules carry out a bypass: the engine has no way to send in clear.
    if (match === undefined || match.policy.action === 'bypass') return 'no_policy';
    if (match.policy.action === 'discard') return 'policy_discard';
    return this.#routeUnder(match, packet, own !== undefined);
  }

  /** `isOwn` is false for an ICMP error that goes by the policy of what it quotes. */
  #routeUnder(match: SpdEntry, packet: Packet, isOwn: boolean): Disposition {
    // A nested tunnel's peer expects it in the one tunnel that `via` names.
    const entry =
      packet.via === undefined
        ? this.#spd.withFailover(match, this.#flow, isOwn ? this.#acquire : undefined)
        : match;
    if (packet.isFragment && entry.senders.usePorts) return this.#routeWhole(packet);
    const child = entry.senderFor(this.#flow);
    // No SA is made for an error about traffic that has none (RFC 4301 §6.2).
    if (child === undefined || child.lifetime.holdsBack(packet.length))
      return isOwn ? this.acquireQueue.hold(packet, entry, this.#flow) : 'no_sa';
    if (isOwnOutput(packet, child)) return 'loop';
    // Transport mode is for whole datagrams only (RFC 4301 §4.1).
    if (packet.isFragment && !child.isTunnel) return this.#routeWhole(packet);
    return this.#fit(packet, child);
  }

  /** Sends `packet`, filled with any bytes, as a dummy (RFC 4303 §2.6). */
  sendDummy(packet: Packet, child: Child): Disposition {
    const esp = child.outbound.find((sa) => sa.protocol === Protocol.Esp);
    if (esp === undefined || esp.isRetired) return 'no_sa';
    packet.trafficClass = 0;
    packet.mayFragment = true;
    becomePayload(packet, Protocol.None);
    return this.#applySa(packet, esp, child);
  }

  processDone(packet: Packet): Disposition {
    const { outer, child } = packet.sa;
    if (child === undefined) return 'no_sa';
    if (outer !== undefined) return this.#applySa(packet, outer, child);

    const { header } = child;
    if (header.udpBytes > 0) header.prependUdp(packet);
    const verdict = packet.headerBytes === 0 ? header.prependIp(packet) : finishHeader(packet);
    if (verdict !== 'pass') return verdict;
    if (child.via === undefined && packet.length <= child.pathMtu) {
      this.#ports.transmit(packet);
      return 'taken';
    }
    return this.#sendIndirectly(packet, child);
  }

  readonly #acquire = (entry: SpdEntry): void => this.acquireQueue.raise(entry, this.#flow);

  #findPolicy(packet: Packet): SpdEntry | undefined {
    const flow = this.#flow;
    flow.read(packet, Side.Local);
    if (packet.via !== undefined) return this.#spd.lookupIn(packet.via, flow);
    return this.#spd.lookup(packet.interfaceId, flow);
  }

  #findQuotedPolicy(packet: Packet): SpdEntry | undefined {
    if (packet.via !== undefined || !this.#flow.readQuoted(packet, Side.Local)) return undefined;
    return this.#spd.lookup(packet.interfaceId, this.#flow);
  }

  #routeWhole(fragment: Packet): Disposition {
    const verdict = this.#reassembler.add(fragment, fragment.via ?? `#${fragment.interfaceId}`);
    if (verdict === 'stored') return 'taken';
    return verdict === 'pass' ? this.route(fragment) : verdict;
  }

  /** Deals with a packet above the child's MTU (RFC 4301 §8). */
  #fit(packet: Packet, child: Child): Disposition {
    const mtu = child.mtuWithHeader(packet.headerBytes);
    if (packet.length <= mtu) return this.#protect(packet, child);
    // A nested tunnel's packet has no sender that an ICMP error could reach.
    if (packet.saCount > 0) packet.mayFragment = true;
    if (packet.mayFragment) {
      // Before encryption where possible, because some networks drop outer fragments. An SA that
      // selects by port may not carry later fragments (RFC 4301 §7.3).
      return child.isTunnel && !child.usesPorts
        ? this.#fragmenter.split(packet, mtu, this.#protectFragment, child)
        : this.#protect(packet, child);
    }
    // No IPv6 sender goes below the minimum, so such packets are fragmented after encryption.
    const advertised = packet.family === 6 ? Math.max(mtu, MINIMUM_PATH_MTU[6]) : mtu;
    if (packet.length <= advertised) {
      packet.mayFragment = true;
      return this.#protect(packet, child);
    }
    this.#answerTooBig(packet, advertised);
    return 'too_big';
  }

  #answerTooBig(packet: Packet, mtu: number): void {
    if (this.#icmpBudget === 0 || !deservesIcmpError(packet)) return;
    this.#icmpBudget -= 1;
    const answer = tooBigAnswer(this.context.pool, packet, mtu);
    if (answer !== undefined) this.#ports.deliver(answer);
  }

  readonly #protectFragment = (fragment: Packet, child: Child): void => {
    this.context.settle(fragment, this.#protect(fragment, child));
  };

  #protect(packet: Packet, child: Child): Disposition {
    const tfcBytes = Math.max(0, Math.min(child.tfcPadTo, child.mtu) - packet.length);
    const room = this.context.pool.makeRoom(
      packet,
      BUNDLE_HEAD_BYTES,
      BUNDLE_TAIL_BYTES + tfcBytes,
    );
    if (room !== 'pass') return room;
    const translated = child.entry.translators?.outbound.translate(packet) ?? 'pass';
    if (translated !== 'pass') return translated;
    if (!this.#sad.survives(child, child.lifetime.addOutbound(packet.length))) return 'sa_expired';
    if (packet.protocol !== Protocol.Udp) child.lifetime.counters[Counter.Questions] += 1;
    clampMss(packet, child.mtu);
    if (tfcBytes > 0) {
      packet.bytes.fill(0, packet.end, packet.end + tfcBytes);
      packet.end += tfcBytes;
    }
    if (child.isTunnel) {
      becomePayload(packet, packet.family === 4 ? Protocol.Ipv4 : Protocol.Ipv6);
    } else if (needsIdForAh(packet, child)) {
      packet.view.setUint16(packet.start + 4, child.header.nextId());
    }
    return this.#applySa(packet, child.outbound[0], child);
  }

  #applySa(packet: Packet, sa: Sa, child: Child): Disposition {
    const verdict = packet.cross(sa);
    if (verdict !== 'pass') return verdict;
    if (sa.protocol === Protocol.Esp) return espOutput(packet, sa);
    if (sa.protocol === Protocol.Ipcomp) return ipcompOutput(packet, sa);
    const prepended = packet.headerBytes === 0 ? child.header.prependIp(packet) : 'pass';
    return prepended === 'pass' ? ahOutput(packet, sa) : prepended;
  }

  /** Into the carrying tunnel, or in fragments. Neither way has a UDP socket to add the checksum. */
  #sendIndirectly(packet: Packet, child: Child): Disposition {
    const verdict = parseIp(packet);
    if (verdict !== 'pass') return verdict;
    if (packet.family === 6 && packet.protocol === Protocol.Udp) writePayloadChecksum(packet);
    if (child.via === undefined) {
      return this.#fragmenter.split(packet, child.pathMtu, transmitFragment, this.#ports);
    }
    packet.via = child.via;
    return this.route(packet);
  }
}

function becomePayload(packet: Packet, protocol: number): void {
  packet.protocol = protocol;
  packet.payloadStart = packet.start;
  packet.headerBytes = 0;
}

/** AH covers the id, and a raw socket would replace one of 0. */
function needsIdForAh({ family, view, start }: Packet, { outermost }: Child): boolean {
  return outermost.protocol === Protocol.Ah && family === 4 && view.getUint16(start + 4) === 0;
}

function transmitFragment(fragment: Packet, ports: Ports): void {
  ports.transmit(fragment);
}

/** A routing mistake can bring our own packet back through the TUN, without its list of SAs. */
function isOwnOutput(packet: Packet, { outermost, path }: Child): boolean {
  return (
    ipsecProtocolOf(packet) === outermost.protocol &&
    hasIpsecHeader(packet) &&
    spiOf(packet) === outermost.spi &&
    destinationAddress(packet) === path.remote
  );
}
