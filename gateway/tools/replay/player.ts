// Feeds frames to the engine in batches, and gives out the results in the order of the capture.
import type { SaEntry } from '../../../config/sa-files/entry.js';
import type { EngineContextOptions } from '../../../ipsec/datapath/pipeline.js';
import { MAX_PACKET_BYTES } from '../../../ipsec/packet.js';
import { parseCaptured } from '../pcap/captured-ip.js';
import type { Frame } from '../pcap/format.js';
import { EtherType, stripLink } from '../pcap/link.js';
import type { PcapWriter } from '../pcap/writer.js';
import { Contents } from './contents.js';
import { newContextOptions } from './direction.js';
import type { ReplayDirection, SaFindings } from './direction.js';
import type { IkeListing } from './ike/listing.js';
import { Outcome } from './outcome.js';
import { Protector } from './protect.js';
import { counted } from './report.js';
import type { ReplayedPacket, ReplayVerdict } from './report.js';
import { Unprotector } from './unprotect.js';

const BATCH_FRAMES = 64;
/** A frame may need a second packet to inflate into, or be cut in two. */
const PACKETS_PER_FRAME = 4;
/** The engine's clock, which times fragments out, follows the capture in steps of this size. */
const TICK_SECONDS = 5;

export interface PlayerOptions {
  readonly outbound: boolean;
  readonly replayWindow: number;
  readonly ike?: IkeListing;
  readonly writer?: PcapWriter;
  readonly onPacket?: (packet: ReplayedPacket) => void;
}

export class Player {
  frames = 0;
  packets = 0;
  readonly verdicts = new Map<ReplayVerdict, number>();
  readonly contents = new Contents();
  readonly #outcomes = Array.from({ length: BATCH_FRAMES }, () => new Outcome());
  readonly #unknownLinkTypes = new Set<number>();
  readonly #options: PlayerOptions;
  readonly #context: EngineContextOptions;
  readonly #direction: ReplayDirection;
  #batched = 0;
  #clockSeconds = 0;

  constructor(entries: readonly SaEntry[], options: PlayerOptions) {
    const outcomes = this.#outcomes;
    this.#options = options;
    this.#context = {
      ...newContextOptions(BATCH_FRAMES * PACKETS_PER_FRAME),
      onDrop: (packet, reason) => (outcomes[packet.tag].verdict = reason),
    };
    this.#direction = options.outbound
      ? new Protector(entries, this.#context, outcomes)
      : new Unprotector(entries, this.#context, outcomes, {
          replayWindow: options.replayWindow,
          onIke: (packet) => options.ike?.add(packet, this.frames + packet.tag + 1),
          onOther: (packet) => this.contents.addPacket(packet),
        });
  }

  play(frame: Frame): void {
    if (Math.abs(frame.seconds - this.#clockSeconds) >= TICK_SECONDS) {
      this.flush();
      this.#clockSeconds = frame.seconds;
      this.#direction.tick(frame.seconds * 1000);
    }
    const tag = this.#batched++;
    const outcome = this.#outcomes[tag];
    outcome.reset(frame.seconds, frame.microseconds);
    const type = stripLink(frame);
    const verdict = type === EtherType.Ip ? this.#feed(frame, tag) : this.#passOver(frame, type);
    if (verdict !== 'taken') outcome.verdict = verdict;
    if (this.#batched === BATCH_FRAMES) this.flush();
  }

  flush(): void {
    const { writer, onPacket } = this.#options;
    this.#context.framework.flush();
    for (let tag = 0; tag < this.#batched; tag++) {
      const outcome = this.#outcomes[tag];
      outcome.settle();
      this.frames += 1;
      this.packets += outcome.outputCount;
      this.verdicts.set(outcome.verdict, (this.verdicts.get(outcome.verdict) ?? 0) + 1);
      onPacket?.(outcome.describe(this.frames));
      for (let i = 0; i < outcome.outputCount; i++) {
        writer?.add(outcome.output[i], outcome.seconds, outcome.microseconds);
        this.#context.pool.release(outcome.output[i]);
      }
    }
    this.#batched = 0;
  }

  /** Call it once, after the last `flush`. */
  findings(isCutOff: boolean): SaFindings {
    this.#direction.tick(Infinity);
    const findings = this.#direction.findings(isCutOff);
    const lost = this.#context.drops.reassembly_abandoned;
    if (lost > 0) findings.warnings.push(`${counted(lost, 'fragment')} never made a whole packet`);
    if (this.#unknownLinkTypes.size > 0) {
      const types = [...this.#unknownLinkTypes].join(', ');
      findings.warnings.push(`frames of link type ${types} cannot be read; capture with -i any`);
    }
    return findings;
  }

  close(): void {
    this.#direction.close();
  }

  #passOver({ linkType }: Frame, etherType: number): ReplayVerdict {
    if (etherType === EtherType.UnknownLink) {
      this.#unknownLinkTypes.add(linkType);
      return 'unknown_link_type';
    }
    this.contents.addLink(etherType);
    return 'not_ip';
  }

  #feed({ bytes, start, end, isCut }: Frame, tag: number): ReplayVerdict | 'taken' {
    const { pool } = this.#context;
    const packet = pool.copyOf(bytes.subarray(start, Math.min(end, start + MAX_PACKET_BYTES)));
    if (packet === undefined) return 'no_buffer';
    packet.tag = tag;
    const verdict = parseCaptured(packet, isCut);
    if (verdict === 'pass') {
      this.#direction.feed(packet);
      return 'taken';
    }
    const shortage = isCut ? 'snap_length' : 'truncated';
    if (verdict === 'partial') {
      this.#direction.feedCut(packet, shortage);
      return 'taken';
    }
    pool.release(packet);
    return verdict === 'truncated' ? shortage : verdict;
  }
}
