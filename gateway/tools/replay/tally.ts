import type { SaParams } from '../../../ipsec/keying.js';
import type { ReplayVerdict, SaName, SaSummary, VerdictCounts } from './report.js';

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
    const { name, algorithm, packets, unverified, duplicates, late, dropped } = this;
    return { ...name, algorithm, packets, unverified, duplicates, late, dropped };
  }
}

export function algorithmOf(params: SaParams, esn: boolean): string {
  if (params.protocol === 'ipcomp') return 'deflate';
  const cipher = params.protocol === 'esp' && params.cipher.keyword;
  return [cipher, params.auth?.integrity.keyword, esn && 'esn'].filter(Boolean).join('-');
}
