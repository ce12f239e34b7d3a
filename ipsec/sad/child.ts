// A pair of SA bundles with all that they share: selectors, path, MTU and lifetime.
import { MINIMUM_PATH_MTU, overheadOf, payloadRoom } from '../datapath/mtu.js';
import type { Overhead } from '../datapath/mtu.js';
import { OuterHeader } from '../datapath/outer-header.js';
import type { Pipeline } from '../datapath/pipeline.js';
import { familyOf } from '../ip/address.js';
import { Protocol } from '../ip/protocols.js';
import { CHECKPOINT_WORDS } from '../keying.js';
import type { ChildParams, ChildSizes, Path, Policy, SaParams } from '../keying.js';
import { TrafficMatcher } from '../spd/matcher.js';
import { containsAll } from '../spd/selector-index.js';
import { namesPorts } from '../spd/spd.js';
import type { SpdEntry } from '../spd/spd.js';
import { CurrentLifetime } from './lifetime.js';
import { protectionOf, Sa } from './sa.js';
import type { SaOptions } from './sa.js';
import { SendQueue } from './send-order.js';
import type { Sharing } from './send-order.js';
import type { ChildMemory } from './shared.js';

/** After this long a path may have grown again (RFC 1191 §6.3). */
export const PATH_MTU_AGE_MS = 10 * 60_000;

const BUNDLE_ORDERS = ['esp', 'ah', 'esp ah', 'ipcomp esp', 'ipcomp ah', 'ipcomp esp ah'];

export interface Pipelines {
  readonly inbound: Pipeline;
  readonly outbound: Pipeline;
}

export class Child implements ChildSizes {
  readonly isTunnel: boolean;
  readonly via: string | undefined;
  readonly tfcPadTo: number;
  readonly repairChecksums: boolean;
  readonly traffic: TrafficMatcher;
  readonly usesPorts: boolean;
  /** Whether it selects all that its policy does, which spares packets a second match. */
  coversPolicy: boolean;
  readonly lifetime: CurrentLifetime;

  /** Innermost first. */
  readonly inbound: Sa[];
  readonly outbound: Sa[];
  /** The outbound SA whose header shows on the wire. */
  readonly outermost: Sa;
  readonly #protocols: SaParams['protocol'][];

  path: Path;
  header: OuterHeader;
  /** Set from a `peerMoved` until the next tick or move, so that the event is not raised per packet. */
  hasReportedMove = false;

  /** The largest outer packet: the least of the three limits below. */
  pathMtu = 0;
  mtu = 0;
  #configuredMtu: number;
  #carrierMtu = Infinity;
  #learned: { mtu: number; untilMs: number } | undefined;
  readonly #overheads: Record<4 | 6, Overhead[]>;

  constructor(
    params: ChildParams<Child>,
    readonly entry: SpdEntry,
    pipelines: Pipelines,
    counters: Float64Array,
    nowMs: number,
  ) {
    checkBundle(params.inbound, params.path);
    checkBundle(params.outbound, params.path);
    this.isTunnel = params.mode === 'tunnel';
    this.via = params.via;
    this.tfcPadTo =
      this.isTunnel && params.outbound[0].protocol === 'esp' ? (params.tfcPadTo ?? 0) : 0;
    this.repairChecksums = params.repairChecksums ?? false;
    const hasSameLists =
      params.local === entry.policy.local && params.remote === entry.policy.remote;
    this.traffic = hasSameLists ? entry.traffic : new TrafficMatcher(params);
    this.usesPorts = namesPorts(params);
    this.coversPolicy =
      hasSameLists ||
      (containsAll(params.local, entry.policy.local) &&
        containsAll(params.remote, entry.policy.remote));
    this.lifetime = new CurrentLifetime(params, counters, nowMs);
    this.path = params.path;
    this.header = new OuterHeader(params.path, pipelines.outbound.context.random.nextWord());
    this.#configuredMtu = params.pathMtu;
    const { predecessor } = params;
    if (predecessor?.path.remote === params.path.remote) this.#learned = predecessor.#learned;
    this.#protocols = params.outbound.map(({ protocol }) => protocol);
    this.#overheads = {
      4: params.outbound.map((sa) => overheadOf(sa, 4)),
      6: params.outbound.map((sa) => overheadOf(sa, 6)),
    };

    const { esn, replayWindow } = params;
    const mayWrap = params.manual === true && replayWindow === 0;
    this.inbound = [];
    this.outbound = [];
    try {
      this.#openBundle(this.inbound, params.inbound, pipelines.inbound, { esn, replayWindow });
      this.#openBundle(this.outbound, params.outbound, pipelines.outbound, { esn, mayWrap });
    } catch (error) {
      this.retire();
      throw error;
    }
    const { lastSequences, checkpoint } = params;
    if (lastSequences)
      this.outbound.forEach((sa, index) => sa.continueFrom(lastSequences.subarray(index)));
    if (checkpoint) {
      const wordsOf = (index: number): Uint32Array => checkpoint.subarray(index * CHECKPOINT_WORDS);
      this.outbound.forEach((sa, index) => sa.continueHighFrom(wordsOf(index)));
      this.inbound.forEach((sa, index) => sa.window.continueFrom(wordsOf(index).subarray(1)));
    }
    this.outermost = this.outbound[this.outbound.length - 1];
    this.#spreadMtu();
  }

  get policy(): Policy {
    return this.entry.policy;
  }

  get driver(): string {
    return (this.outbound.find((sa) => sa.protocol !== Protocol.Ipcomp) ?? this.outermost).session
      .driver;
  }

  get sas(): ChildSizes['sas'] {
    return this.outbound.map(({ spi, mtu }, i) => ({
      protocol: this.#protocols[i],
      spi: spi >>> 0,
      mtu,
    }));
  }

  /** In transport mode, options and extension headers stay outside and shift the padding. */
  mtuWithHeader(headerBytes: number): number {
    if (this.isTunnel || headerBytes === this.header.ipBytes) return this.mtu;
    const room = this.pathMtu - headerBytes - this.header.udpBytes;
    return headerBytes + this.#overheads[this.header.family].reduceRight(payloadRoom, room);
  }

  move(path: Path, pathMtu = this.#configuredMtu): void {
    this.header = new OuterHeader(path, this.header.nextId());
    if (path.remote !== this.path.remote) this.#learned = undefined;
    this.path = path;
    this.hasReportedMove = false;
    this.#configuredMtu = pathMtu;
    this.#spreadMtu();
  }

  /** Takes in an ICMP error. Returns whether it changed anything. */
  lowerPathMtu(reported: number, nowMs: number): boolean {
    const mtu = Math.max(reported, MINIMUM_PATH_MTU[familyOf(this.path.remote)]);
    if (mtu >= this.pathMtu) return false;
    this.#learned = { mtu, untilMs: nowMs + PATH_MTU_AGE_MS };
    this.#spreadMtu();
    return true;
  }

  /** Returns whether a lowered MTU has aged back up. */
  agePathMtu(nowMs: number): boolean {
    if (this.#learned === undefined || nowMs < this.#learned.untilMs) return false;
    this.#learned = undefined;
    this.#spreadMtu();
    return true;
  }

  /** For a nested child: the MTU of the child that carries it. Returns whether that is news. */
  setCarrierMtu(mtu: number): boolean {
    if (mtu === this.#carrierMtu) return false;
    this.#carrierMtu = mtu;
    this.#spreadMtu();
    return true;
  }

  /** Before its first packet. Its `lastSequences` and `checkpoint` must be the other threads' too. */
  share(memory: ChildMemory, sharing: Sharing): void {
    const { locks, thread } = sharing;
    this.lifetime.share(memory.allCounters, locks);
    for (const [place, sa] of this.inbound.entries())
      sa.window.share(memory.window(place), locks, locks.lockOf(sa.spi));
    for (const [place, sa] of this.outbound.entries()) {
      const isOnWire = sa === this.outermost && this.via === undefined;
      const queue = isOnWire ? new SendQueue(memory.unsent(place), thread, sa.session) : undefined;
      sa.shareSequence(sharing, queue);
      sa.ivHigh = memory.ivHigh(sa.ivHigh);
    }
  }

  retire(): void {
    for (const sa of [...this.inbound, ...this.outbound]) sa.retire();
  }

  #openBundle(
    bundle: Sa[],
    params: readonly SaParams[],
    pipeline: Pipeline,
    options: SaOptions,
  ): void {
    for (const one of params) {
      const sa = new Sa(one, pipeline, options);
      sa.child = this;
      sa.inner = bundle.at(-1);
      if (sa.inner !== undefined) sa.inner.outer = sa;
      bundle.push(sa);
    }
  }

  /** Walks the bundle from the wire inwards: each SA gets the next one's MTU less its own overhead. */
  #spreadMtu(): void {
    const { family, ipBytes, udpBytes } = this.header;
    this.pathMtu = Math.min(this.#configuredMtu, this.#carrierMtu, this.#learned?.mtu ?? Infinity);
    let room = this.pathMtu - ipBytes - udpBytes;
    for (let i = this.outbound.length - 1; i >= 0; i--) {
      room = payloadRoom(room, this.#overheads[family][i]);
      // Only the innermost SA of a tunnel sees packets that have no outer header yet.
      this.outbound[i].mtu = i === 0 && this.isTunnel ? room : room + ipBytes;
    }
    this.mtu = this.outbound[0].mtu;
  }
}

function checkBundle(bundle: readonly SaParams[], path: Path): void {
  const order = bundle.map(({ protocol }) => protocol).join(' ');
  if (!BUNDLE_ORDERS.includes(order)) throw new RangeError(`"${order}" is not a valid bundle`);
  if (bundle.every((params) => protectionOf(params) === 'none')) {
    throw new RangeError('a live SA needs integrity protection');
  }
  if (path.udp !== undefined && order.endsWith('ah'))
    throw new RangeError('AH cannot travel in UDP');
}
