// The way in, by the rules of a trace: any SA that we have keys for comes off, and no policy applies.
import type { SaEntry } from '../../../config/sa-files/entry.js';
import { statedAhBytes } from '../../../ipsec/datapath/ah.js';
import { Inbound } from '../../../ipsec/datapath/inbound.js';
import type { InboundRules, Review } from '../../../ipsec/datapath/inbound.js';
import { hasIpsecProtocol } from '../../../ipsec/datapath/locate.js';
import { AH_FIXED_BYTES, ESP_HEADER_BYTES } from '../../../ipsec/datapath/mtu.js';
import { EngineContext } from '../../../ipsec/datapath/pipeline.js';
import type { EngineContextOptions } from '../../../ipsec/datapath/pipeline.js';
import { destinationAddress, finishHeader, movePayloadStart } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { Reassembler } from '../../../ipsec/ip/reassembly.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { Sa } from '../../../ipsec/sad/sa.js';
import { parseCaptured } from '../pcap/captured-ip.js';
import { isCarrierProtocol, MAX_CARRIERS, stripCarrier } from '../pcap/carriers.js';
import type { ReplayDirection, SaFindings } from './direction.js';
import { KeyIndex } from './key-index.js';
import { KeySearch, SaOpener } from './key-search.js';
import type { Outcome } from './outcome.js';
import { VERDICT_REASONS } from './report.js';
import type { ReplayVerdict, UnknownSpi } from './report.js';
import { sequenceOf, StreamTable } from './stream-table.js';
import type { Stream, StreamTools } from './stream.js';

const MAX_NESTED_DATAGRAMS = 256;

export interface UnprotectorOptions {
  readonly replayWindow: number;
  /** These two see the packets that are passed over, and must leave them as they are. */
  readonly onIke: (packet: Packet) => void;
  readonly onOther: (packet: Packet) => void;
}

export class Unprotector implements ReplayDirection, InboundRules {
  readonly #context: EngineContext;
  readonly #outcomes: readonly Outcome[];
  readonly #options: UnprotectorOptions;
  readonly #inbound: Inbound;
  readonly #reassembler: Reassembler;
  readonly #tools: StreamTools;
  readonly #streams: StreamTable;
  /** The fragmented datagrams inside tunnels whose first fragment showed an SA of ours. */
  readonly #nestedDatagrams = new Set<string>();

  constructor(
    entries: readonly SaEntry[],
    context: EngineContextOptions,
    outcomes: readonly Outcome[],
    options: UnprotectorOptions,
  ) {
    const { replayWindow } = (this.#options = options);
    this.#context = new EngineContext(context);
    this.#outcomes = outcomes;
    this.#inbound = new Inbound(this.#context, this);
    this.#reassembler = new Reassembler(context.pool, this.#context.count);
    this.#tools = {
      index: new KeyIndex(entries),
      search: new KeySearch(),
      opener: new SaOpener(this.#inbound),
      replayWindow,
    };
    this.#streams = new StreamTable(this.#tools);
  }

  feed(packet: Packet, carriers = 0): void {
    const wasFragment = packet.isFragment;
    if (wasFragment && !this.#reassemble(packet)) return;
    const stream = this.#identify(packet, false);
    if (stream === 'not_ipsec') return this.#lookInside(packet, carriers);
    if (typeof stream === 'string') return this.#discard(packet, stream);
    stream.endsUnfinished = false;
    if (wasFragment && stream.unfinished > 0) stream.unfinished -= 1;
    if (stream.isKnown) return this.#inbound.input(packet);
    this.#outcomes[packet.tag].cross(stream.tally, sequenceOf(packet));
    this.#discard(packet, 'unknown_spi');
  }

  feedCut(packet: Packet, verdict: ReplayVerdict, carriers = 0): void {
    const stream = packet.isLaterFragment ? verdict : this.#identify(packet, false);
    if (stream === 'not_ipsec') return this.#lookInside(packet, carriers, verdict);
    if (typeof stream === 'string') {
      return this.#discard(packet, stream === 'truncated' ? verdict : stream);
    }
    this.#outcomes[packet.tag].cross(stream.tally, sequenceOf(packet));
    this.#discard(packet, stream.isKnown ? verdict : 'unknown_spi');
  }

  tick(nowMs: number): void {
    this.#reassembler.tick(nowMs);
    this.#inbound.tick(nowMs);
  }

  findings(isCutOff: boolean): SaFindings {
    const { known, unknown } = this.#streams;
    for (const { tally, unfinished, endsUnfinished } of known) {
      // A packet whose last fragments went with the end of the capture has not failed.
      const lost = unfinished - Number(isCutOff && endsUnfinished);
      if (lost > 0) tally.drop('reassembly_abandoned', lost);
    }
    return {
      sas: known.map(({ tally }) => tally.summary()),
      unknown: unknown.map((stream) => this.#describeUnknown(stream)),
      warnings: [],
    };
  }

  close(): void {
    this.#tools.opener.close();
    this.#tools.search.close();
  }

  findSa(packet: Packet): Sa | 'unknown_spi' {
    const stream = this.#streams.identify(packet, packet.saCount > 0);
    if (typeof stream === 'string' || !stream.isKnown) return 'unknown_spi';
    const sequence = sequenceOf(packet);
    const sa = stream.saFor(packet, sequence ?? 0, this.#tools);
    const crossing = this.#outcomes[packet.tag].cross(stream.tally, sequence);
    const isUnderAh = packet.saCount > 0 && packet.sa.protocol === Protocol.Ah;
    crossing.isUnverified = sa.protocol === Protocol.Esp && sa.protection === 'none' && !isUnderAh;
    crossing.endsTunnel = stream.endsTunnel;
    return sa;
  }

  authenticated(packet: Packet): void {
    this.#outcomes[packet.tag].crossing.replay = packet.replayVerdict;
    packet.replayVerdict = 'pass';
  }

  endsTunnel(packet: Packet): boolean {
    return this.#outcomes[packet.tag].crossing.endsTunnel;
  }

  /** What we have no key for comes out as it is, and so do the fragments of ordinary packets. */
  review(packet: Packet, leftTunnel: boolean): Review {
    if (packet.isFragment) return this.#isNested(packet) ? 'reassemble' : 'pass';
    const stream = this.#identify(packet, !leftTunnel);
    if (typeof stream === 'string') return 'pass';
    if (stream.isKnown) return 'unwrap';
    stream.tally.drop('unknown_spi');
    return 'pass';
  }

  deliver(packet: Packet): void {
    this.#outcomes[packet.tag].emit(packet);
  }

  /** `shortage` is the verdict for IPsec that lacks its end, if the packet around it does too. */
  #lookInside(packet: Packet, carriers: number, shortage?: ReplayVerdict): void {
    if (!stripCarrier(packet)) return this.#discard(packet, 'not_ipsec');
    if (carriers === MAX_CARRIERS) return this.#discard(packet, 'too_deep');
    const verdict = parseCaptured(packet, shortage !== undefined);
    if (verdict === 'pass') this.feed(packet, carriers + 1);
    else if (verdict === 'partial') this.feedCut(packet, shortage ?? 'truncated', carriers + 1);
    else this.#discard(packet, shortage ?? verdict);
  }

  /** An AH that is passed over still counts as an unknown SPI. */
  #identify(packet: Packet, isInBundle: boolean): Stream | ReplayVerdict {
    const stream = this.#streams.identify(packet, isInBundle);
    const isUnknown = typeof stream === 'string' ? stream === 'unknown_spi' : !stream.isKnown;
    if (!isUnknown || !skipKeylessAh(packet, this.#tools.index)) return stream;
    if (typeof stream !== 'string') stream.tally.drop('unknown_spi');
    return this.#streams.identify(packet, isInBundle);
  }

  /** Returns whether the packet is now the whole datagram. Otherwise it has been released. */
  #reassemble(packet: Packet): boolean {
    if (!mayHoldIpsec(packet) && !isCarrierProtocol(packet.protocol)) {
      this.#discard(packet, 'not_ipsec');
      return false;
    }
    const stream = this.#streamOfFragment(packet);
    const verdict = this.#reassembler.add(packet, '');
    if (verdict !== 'stored' && verdict !== 'pass') this.#discard(packet, verdict);
    else if (stream) {
      stream.unfinished += 1;
      stream.endsUnfinished = true;
    }
    return verdict === 'pass';
  }

  #streamOfFragment(packet: Packet): Stream | undefined {
    const stream = packet.isLaterFragment ? 'fragment' : this.#streams.identify(packet, false);
    return typeof stream !== 'string' && stream.isKnown ? stream : undefined;
  }

  /** Only the first fragment shows an SPI. One that overtakes it is judged by where it goes. */
  #isNested(fragment: Packet): boolean {
    if (!mayHoldIpsec(fragment)) return false;
    const destination = destinationAddress(fragment);
    const datagram = `${destination} ${fragment.protocol} ${fragmentIdOf(fragment)}`;
    const nested = this.#nestedDatagrams;
    if (this.#streamOfFragment(fragment)) {
      nested.add(datagram);
      if (nested.size > MAX_NESTED_DATAGRAMS) nested.delete(nested.values().next().value as string);
    }
    if (nested.has(datagram)) return true;
    const carrier = this.#outcomes[fragment.tag].crossing.tally.name;
    const isForCarrier = fragment.protocol === Protocol.Udp && destination === carrier.destination;
    return !isForCarrier && this.#tools.index.expects(fragment);
  }

  #discard(packet: Packet, verdict: ReplayVerdict): void {
    if (verdict === 'ike') this.#options.onIke(packet);
    else if (verdict === 'not_ipsec') this.#options.onOther(packet);
    this.#outcomes[packet.tag].verdict = verdict;
    this.#context.pool.release(packet);
  }

  #describeUnknown({ tally: { name, dropped } }: Stream): UnknownSpi {
    const reason = this.#tools.index.hasSpi(Number(name.spi) | 0, name.protocol)
      ? 'the keys have this SPI only for other addresses'
      : VERDICT_REASONS.unknown_spi;
    return { ...name, packets: dropped.unknown_spi ?? 0, reason };
  }
}

function mayHoldIpsec(fragment: Packet): boolean {
  return hasIpsecProtocol(fragment) || fragment.protocol === Protocol.DestinationOptions;
}

/** In IPv6 the fragment header is the last one before the payload of ESP in UDP. */
function fragmentIdOf({ view, start, family, payloadStart }: Packet): number {
  return family === 6 ? view.getUint32(payloadStart - 4) : view.getUint16(start + 4);
}

// Neither Wireshark nor tcpdump holds keys for AH, and AH hides nothing: the ESP under it can be read.

/** Takes AH off unchecked if ESP with a key follows it, and says whether it did. */
function skipKeylessAh(packet: Packet, index: KeyIndex): boolean {
  const { bytes, view, payloadStart, protocol, end } = packet;
  if (protocol !== Protocol.Ah || bytes[payloadStart] !== Protocol.Esp) return false;
  const esp = payloadStart + statedAhBytes(packet);
  if (esp < payloadStart + AH_FIXED_BYTES || esp + ESP_HEADER_BYTES > end) return false;
  packet.spi = view.getInt32(esp);
  if (index.candidates(packet, 'esp').length === 0) return false;
  packet.protocol = Protocol.Esp;
  movePayloadStart(packet, esp);
  finishHeader(packet);
  return true;
}
