// One SA as a key file describes it. Most formats leave something out.
import type { Family } from '../../ipsec/ip/address.js';
import type { Mode, SaParams } from '../../ipsec/keying.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Advice, Place, Report } from '../diagnostic.js';
import type { IkeKeys } from './ike-keys.js';

/** The bytes of an address or an SPI. The bits that are clear in `mask` may be anything. */
export interface Pattern {
  readonly bytes: Uint8Array;
  readonly mask: Uint8Array;
}

export interface SequenceNumber {
  readonly high: number;
  readonly low: number;
}

export interface SaEntry {
  readonly place: Place;
  readonly params: SaParams;
  /** Stands in for `params.spi` where the SPI has wildcards. */
  readonly spiPattern?: Pattern;
  /** What is absent matches anything. */
  readonly family?: Family;
  readonly source?: Pattern;
  readonly destination?: Pattern;
  /** Wireshark holds a packet to the source. A receiver does not, as a NAT may change it. */
  readonly bindsSource?: boolean;
  /** The packets may end in an ICV whose key is not known. This size is tried first. */
  readonly uncheckedIcvBytes?: number;
  /** These two are absent if the format does not say. */
  readonly mode?: Mode;
  readonly esn?: boolean;
  /** The counters at the time of a dump. */
  readonly received?: SequenceNumber;
  readonly sent?: SequenceNumber;
  readonly udp?: { readonly sourcePort: number; readonly destinationPort: number };

  // Only sending needs the rest.
  /** SAs with the same addresses and the same value here form a bundle. */
  readonly bundle?: string;
  readonly from?: readonly Selector[];
  readonly to?: readonly Selector[];
  readonly tfcPadTo?: number;
}

export interface Keys {
  readonly entries: readonly SaEntry[];
  readonly ikeKeys: readonly IkeKeys[];
}

/** Ends the reading of one entry. Any word may be a key, so the advice repeats none. */
export class BadEntry extends Error implements Advice {
  constructor(
    readonly problem: string,
    readonly fix: string,
  ) {
    super(problem);
  }
}

/** A well-formed SA that we cannot run. It does not stand in the way of the others. */
export class UnsupportedEntry extends BadEntry {
  constructor(what: string) {
    super(`${what} is not supported, so this SA is left out`, 'its packets count as unknown SPIs');
  }
}

export type EntryFields = Omit<SaEntry, 'place'>;

/** What one line or record yields, with any trouble put in the report. */
export function entriesAt<Fields = EntryFields>(
  place: Place,
  report: Report,
  read: () => Fields[],
): (Fields & { place: Place })[] {
  try {
    return read().map((fields) => ({ ...fields, place }));
  } catch (error) {
    if (!(error instanceof BadEntry)) throw error;
    if (error instanceof UnsupportedEntry) report.warn(place, error);
    else report.mistake(place, error);
    return [];
  }
}

/** For the formats in which every line but a comment stands by itself. */
export function entriesByLine<Fields = EntryFields>(
  text: string,
  file: string,
  report: Report,
  read: (line: string) => Fields[],
): (Fields & { place: Place })[] {
  return text.split('\n').flatMap((untrimmed, index) => {
    const line = untrimmed.trim();
    if (line === '' || line.startsWith('#')) return [];
    return entriesAt({ file, line: index + 1 }, report, () => read(line));
  });
}
