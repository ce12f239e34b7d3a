// What becomes of one frame. The engine finishes packets SA by SA, so each reports to the outcome
// that its tag names, and the outcomes are read in the order of the capture.
import type { Verdict } from '../../../ipsec/drops.js';
import type { SaParams } from '../../../ipsec/keying.js';
import type { Packet } from '../../../ipsec/packet.js';
import { VERDICT_REASONS } from './report.js';
import type { ReplayedPacket, ReplayVerdict, SaName, SaSummary, VerdictCounts } from './report.js';

/** A packet's passage through one SA. */
export interface Crossing {
  tally: Tally;
  sequence: number | null;
  isUnverified: boolean;
  endsTunnel: boolean;
  replay: Verdict;
}

/** Its lists only grow, and are reused. */
export class Outcome {
  seconds = 0;
  microseconds = 0;
  verdict: ReplayVerdict = 'ok';
  readonly #crossings: Crossing[] = [];
  #depth = 0;
  readonly output: Packet[] = [];
  outputCount = 0;

  /** The SA at work. Only valid after `cross`. */
  get crossing(): Crossing {
    return this.#crossings[this.#depth - 1];
  }

  reset(seconds: number, microseconds: number): void {
    this.seconds = seconds;
    this.microseconds = microseconds;
    // The engine is silent only about a fragment that it has stored.
    this.verdict = 'fragment';
    this.#depth = this.outputCount = 0;
  }

  cross(tally: Tally, sequence: number | null): Crossing {
    const crossing = (this.#crossings[this.#depth++] ??= {} as Crossing);
    crossing.tally = tally;
    crossing.sequence = sequence;
    crossing.isUnverified = crossing.endsTunnel = false;
    crossing.replay = 'pass';
    return crossing;
  }

  emit(packet: Packet): void {
    this.verdict = 'ok';
    this.output[this.outputCount++] = packet;
  }

  /** Books the packet with its SAs. A drop is the last one's, as the others have passed it. */
  settle(): void {
    const hasPassed = this.verdict === 'ok' || this.verdict === 'fragment';
    for (let i = 0; i < this.#depth; i++) {
      const { tally, isUnverified, replay } = this.#crossings[i];
      if (!hasPassed && i === this.#depth - 1) return tally.drop(this.verdict);
      tally.packets += 1;
      if (isUnverified) tally.unverified += 1;
      if (isUnverified && this.verdict === 'ok') this.verdict = 'unverified';
      if (replay === 'replay_duplicate') tally.duplicates += 1;
      if (replay === 'replay_too_old') tally.late += 1;
    }
  }

  describe(frame: number): ReplayedPacket {
    const { verdict } = this;
    const crossings = this.#crossings.slice(0, this.#depth);
    return {
      frame,
      verdict,
      reason: VERDICT_REASONS[verdict],
      duplicate: [verdict, ...crossings.map(({ replay }) => replay)].includes('replay_duplicate'),
      sas: crossings.map(({ tally, sequence }) => ({ ...tally.name, sequence })),
      output: this.output
        .slice(0, this.outputCount)
        .map(({ bytes, start, end }) => Buffer.from(bytes.subarray(start, end))),
    };
  }
}

/** The counters of one SA. */
export class Tally {
  readonly name: SaName;
  algorithm = '';
  packets = 0;
  unverified = 0;
  duplicates = 0;
  late = 0;
  readonly dropped: VerdictCounts = {};

  constructor(protocol: SaName['protocol'], spi: number, source: string, destination: string) {
    const hex = (spi >>> 0).toString(16).padStart(8, '0');
    this.name = { protocol, spi: `0x${hex}`, source, destination };
  }

  drop(verdict: ReplayVerdict, packets = 1): void {
    this.dropped[verdict] = (this.dropped[verdict] ?? 0) + packets;
  }

  summary(): SaSummary {
    // Spreading would make each summary several times as large.
    const { protocol, spi, source, destination } = this.name;
    const { algorithm, packets, unverified, duplicates, late, dropped } = this;
    return {
      protocol,
      spi,
      source,
      destination,
      algorithm,
      packets,
      unverified,
      duplicates,
      late,
      dropped,
    };
  }
}

export function algorithmOf(params: SaParams, esn: boolean): string {
  if (params.protocol === 'ipcomp') return 'deflate';
  const cipher = params.protocol === 'esp' && params.cipher.keyword;
  return [cipher, params.auth?.integrity.keyword, esn && 'esn'].filter(Boolean).join('-');
}
