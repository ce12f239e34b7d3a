// A gateway's rules for the way in: the whole bundle, the right selectors, the right policy.
import type { DropReason, Verdict } from '../drops.js';
import { writePayloadChecksum } from '../ip/checksum.js';
import { Fragmenter } from '../ip/fragment.js';
import { sourceAddress } from '../ip/header.js';
import { clampMss } from '../ip/mss.js';
import { Protocol } from '../ip/protocols.js';
import type { EngineEvents } from '../keying.js';
import type { Packet } from '../packet.js';
import type { Child } from '../sad/child.js';
import type { Sa } from '../sad/sa.js';
import type { Sad } from '../sad/sad.js';
import { Flow, Side } from '../spd/flow.js';
import type { Spd } from '../spd/spd.js';
import type { InboundRules, Review } from './inbound.js';
import { DEFLATE_CPI } from './ipcomp.js';
import { hasIpsecHeader, ipsecProtocolOf, spiOf } from './locate.js';
import { MINIMUM_PATH_MTU } from './mtu.js';
import type { Ports } from './outbound.js';
import type { EngineContext } from './pipeline.js';
import { Run } from './run.js';

export class InboundCheck implements InboundRules {
  readonly #flow = new Flow();
  /** Its decision is the child that may carry the flow. */
  readonly #run: Run<Child>;
  readonly #context: EngineContext;
  readonly #fragmenter: Fragmenter;
  readonly #spd: Spd;
  readonly #sad: Sad;
  readonly #ports: Ports;
  readonly #events: EngineEvents<Child>;

  constructor(
    context: EngineContext,
    spd: Spd,
    sad: Sad,
    ports: Ports,
    events: EngineEvents<Child>,
  ) {
    this.#run = new Run(spd);
    this.#context = context;
    this.#fragmenter = new Fragmenter(context.pool, context.random);
    this.#spd = spd;
    this.#sad = sad;
    this.#ports = ports;
    this.#events = events;
  }

  /** Raw or in UDP, either is taken at any time (RFC 7296 §2.23). */
  findSa(packet: Packet, protocol: number): Sa | DropReason {
    const { awaited, spi } = packet;
    if (awaited !== undefined) {
      packet.awaited = undefined;
      const isNamed = spi === awaited.spi || (protocol === Protocol.Ipcomp && spi === DEFLATE_CPI);
      return isNamed && packet.protocol === awaited.protocol ? awaited : 'policy_mismatch';
    }
    const sa = this.#sad.findInbound(protocol, spi);
    if (sa === undefined) return 'unknown_spi';
    // A bundle is entered by its outermost SA, and a nested tunnel only from inside its carrier.
    const carrier = packet.saCount === 0 ? undefined : packet.sa.child?.policy.tunnel;
    return sa.outer === undefined && sa.child?.via === carrier ? sa : 'policy_mismatch';
  }

  /** Only the newest packet can show a move: an older one could be anybody's replay (RFC 7296 §2.23). */
  authenticated(packet: Packet): void {
    const { child, isRetired } = packet.sa;
    if (!packet.isNewest || child === undefined || isRetired || child.hasReportedMove) return;
    const isRaw = packet.sourcePort === 0;
    if (isRaw ? child.path.udp === undefined : child.header.isFromRemote(packet)) return;
    child.hasReportedMove = true;
    this.#events.peerMoved(child, sourceAddress(packet), packet.sourcePort);
  }

  endsTunnel(packet: Packet): boolean {
    return packet.sa.child?.isTunnel === true && nextInBundle(packet) === undefined;
  }

  review(packet: Packet, leftTunnel: boolean): Review {
    const { child } = packet.sa;
    if (child === undefined) return 'policy_mismatch';
    if (!leftTunnel) {
      // Only a tunnel carries fragments (RFC 4301 §4.1).
      if (packet.isFragment) return 'policy_mismatch';
      packet.awaited = nextInBundle(packet);
      if (packet.awaited !== undefined) return 'unwrap';
      if (child.isTunnel) return 'policy_mismatch';
    }
    const carriesOthers = this.#sad.nesting.carriesOthers(child);
    if (packet.isFragment && (child.usesPorts || this.#spd.usesPorts || carriesOthers)) {
      return 'reassemble';
    }
    const translated = child.entry.translators?.inbound.translate(packet) ?? 'pass';
    if (translated !== 'pass') return translated;
    const isChecked = this.#run.decisionFor(packet) === child;
    const verdict = isChecked ? 'pass' : this.#checkPolicy(packet, child);
    if (verdict !== 'pass') return verdict;
    if (!this.#sad.survives(child, child.lifetime.addInbound(packet.length))) return 'sa_expired';
    if (carriesOthers && this.#isNestedIn(child, packet)) return 'unwrap';

    packet.interfaceId = child.policy.interfaceId;
    if (child.repairChecksums) repairChecksum(packet);
    clampMss(packet, child.mtu);
    return 'pass';
  }

  /** An IPv6 datagram that we reassembled is cut up again, since no router may do that. */
  deliver(packet: Packet): void {
    if (packet.family === 4 || !packet.mayFragment || packet.length <= MINIMUM_PATH_MTU[6]) {
      this.#ports.deliver(packet);
      return;
    }
    const verdict = this.#fragmenter.split(packet, MINIMUM_PATH_MTU[6], deliverTo, this.#ports);
    this.#context.settle(packet, verdict);
  }

  /** RFC 4301 §5.2, step 5. An ICMP error may come from any router, and is judged by what it quotes. */
  #checkPolicy(packet: Packet, child: Child): Verdict {
    const flow = this.#flow;
    flow.read(packet, Side.Remote);
    const verdict = this.#checkFlow(child);
    this.#run.begin(packet, verdict === 'pass' ? child : undefined);
    if (verdict !== 'selector_mismatch' || !flow.readQuoted(packet, Side.Remote)) return verdict;
    return this.#checkFlow(child);
  }

  #checkFlow(child: Child): Verdict {
    const flow = this.#flow;
    if (!child.traffic.selects(flow)) return 'selector_mismatch';
    // An earlier policy may have claimed this traffic: a wide tunnel cannot speak for a narrow one.
    const policy = this.#spd.lookup(child.policy.interfaceId, flow)?.policy;
    if (policy?.action === 'discard') return 'policy_discard';
    // The two ends do not switch to a backup and back at one moment, so it may always receive.
    const { tunnel, backupFor } = child.policy;
    const isOurs =
      policy?.action === 'protect' && (policy.tunnel === tunnel || policy.tunnel === backupFor);
    return isOurs ? 'pass' : 'policy_mismatch';
  }

  #isNestedIn(carrier: Child, packet: Packet): boolean {
    if (!hasIpsecHeader(packet)) return false;
    const sa = this.#sad.findInbound(ipsecProtocolOf(packet), spiOf(packet));
    return sa?.child?.via === carrier.policy.tunnel;
  }
}

function deliverTo(fragment: Packet, ports: Ports): void {
  ports.deliver(fragment);
}

/** IPComp is the one member of a bundle that a packet may skip (RFC 3173 §2.2). */
function nextInBundle({ sa, protocol }: Packet): Sa | undefined {
  const { inner } = sa;
  return inner?.protocol === Protocol.Ipcomp && protocol !== Protocol.Ipcomp ? undefined : inner;
}

/** A NAT changed the addresses under a checksum that it could not reach (RFC 3948 §3.1.2). */
function repairChecksum(packet: Packet): void {
  const { protocol } = packet;
  const coversAddresses =
    protocol === Protocol.Tcp || protocol === Protocol.Udp || protocol === Protocol.Icmpv6;
  if (coversAddresses && !packet.isFragment) writePayloadChecksum(packet);
}
