// The packets of a capture that share a protocol, an SPI and both addresses, and the SA that they get.
import type { SaEntry } from '../../../config/sa-files/entry.js';
import { destinationAddress, sourceAddress, sourceOffset } from '../../../ipsec/ip/header.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { Sa } from '../../../ipsec/sad/sa.js';
import { verifies } from './key-index.js';
import type { KeyIndex } from './key-index.js';
import { firstGuess } from './key-search.js';
import type { Guess, KeySearch, SaOpener } from './key-search.js';
import { algorithmOf, Tally } from './outcome.js';
import type { SaName } from './report.js';

/** What all streams of a replay share. */
export interface StreamTools {
  readonly index: KeyIndex;
  readonly search: KeySearch;
  readonly opener: SaOpener;
  /** 0 if replayed packets are only to be noticed. */
  readonly replayWindow: number;
}

/** How far back duplicates are noticed if none are to be dropped. A wide window takes 1 KiB. */
const WIDE_WINDOW = 4096;
const NARROW_WINDOW = 480;
const SAS_WITH_WIDE_WINDOW = 8192;

/** After this many failures in a row, a search is narrow. */
const WIDE_SEARCHES = 4;
/** After this many, only one packet in as many is searched for. */
const FAILURES_PER_SEARCH = 64;

export class Stream {
  readonly tally: Tally;
  /** The next one with the same hash. */
  next: Stream | undefined;
  endsTunnel = true;
  /** Packets whose first fragment has come, and not yet all the others. */
  unfinished = 0;
  /** Whether the newest packet is one of them. */
  endsUnfinished = false;

  readonly #spi: number;
  readonly #addresses: number[];
  #isAmbiguous: boolean;
  #guess: Guess | undefined;
  #sa: Sa | undefined;
  #hasVerified = false;
  /** The number that follows the last one for which the guess was good. */
  #expected: number | undefined;
  #failedSearches = 0;

  /** Without entries, it only counts the packets of an unknown SPI. */
  constructor(
    packet: Packet,
    protocol: SaName['protocol'],
    readonly entries: readonly SaEntry[],
  ) {
    this.#spi = packet.spi;
    this.tally = new Tally(protocol, packet.spi, sourceAddress(packet), destinationAddress(packet));
    this.#addresses = Array.from({ length: addressWords(packet) }, (_, i) =>
      addressWord(packet, i),
    );
    if (this.isKnown) this.tally.algorithm = algorithmOf(entries[0].params, !!entries[0].esn);
    this.#isAmbiguous = protocol !== 'ipcomp' && (entries.length > 1 || entries.some(isOpen));
  }

  get isKnown(): boolean {
    return this.entries.length > 0;
  }

  holds(packet: Packet, protocol: SaName['protocol']): boolean {
    const addresses = this.#addresses;
    if (packet.spi !== this.#spi || protocol !== this.tally.name.protocol) return false;
    if (addresses.length !== addressWords(packet)) return false;
    for (let i = 0; i < addresses.length; i++) {
      if (addresses[i] !== addressWord(packet, i)) return false;
    }
    return true;
  }

  /**
   * An unbroken run of sequence numbers keeps its SA. At any break the SPI may have new keys, or
   * the high word of an ESN may have moved, so an open question is asked again.
   */
  saFor(packet: Packet, sequence: number, tools: StreamTools): Sa {
    if (this.#isAmbiguous) {
      const fits = sequence === this.#expected || this.#search(packet, sequence, tools);
      this.#expected = fits ? (sequence + 1) >>> 0 : undefined;
    }
    return this.#sa ?? this.#adopt(firstGuess(this.entries[0]), 0, tools);
  }

  #search(packet: Packet, sequence: number, tools: StreamTools): boolean {
    const failures = this.#failedSearches++;
    if (failures > FAILURES_PER_SEARCH && failures % FAILURES_PER_SEARCH !== 0) return false;
    const high = this.#sa?.esn ? this.#sa.window.highWordFor(sequence) : undefined;
    const last = this.#guess && { ...this.#guess, high };
    // Once a key has verified a packet, a forged one must not pass under a key that cannot.
    const entries = this.#hasVerified ? this.entries.filter(verifies) : this.entries;
    const isWide = failures < WIDE_SEARCHES;
    const guess = tools.search.find(packet, sequence, entries, { last, isWide });
    if (guess === undefined) return false;
    this.#failedSearches = 0;
    this.#hasVerified = verifies(guess.entry);
    // The size of its ICV is all that a lone key without integrity leaves open.
    this.#isAmbiguous = this.#hasVerified || this.entries.length > 1;
    if (guess.entry !== last?.entry || guess.high !== high || guess.icvBytes !== last.icvBytes) {
      this.#adopt(guess, sequence, tools);
    }
    return true;
  }

  /** A new SA, as the packets in flight still need the old one's window. */
  #adopt(guess: Guess, sequence: number, { index, opener, replayWindow }: StreamTools): Sa {
    const observed = opener.opened < SAS_WITH_WIDE_WINDOW ? WIDE_WINDOW : NARROW_WINDOW;
    const options = { replayWindow: replayWindow || observed, dropsReplays: replayWindow > 0 };
    const sa = (this.#sa = opener.open(guess, this.#spi, options));
    sa.window.seek(guess.high ?? 0, sequence);
    this.#guess = guess;
    this.endsTunnel = index.endsTunnel(guess.entry);
    this.tally.algorithm = algorithmOf(guess.entry.params, sa.esn);
    return sa;
  }
}

/** Whether the packets have to settle something about an entry. */
function isOpen(entry: SaEntry): boolean {
  return verifies(entry) ? entry.esn !== false : entry.uncheckedIcvBytes !== undefined;
}

export function streamHash(packet: Packet): number {
  let hash = packet.spi;
  for (let i = 0; i < addressWords(packet); i++) {
    hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d) ^ addressWord(packet, i);
  }
  return hash;
}

/** Source and destination lie side by side in both families. */
function addressWords({ family }: Packet): number {
  return family === 4 ? 2 : 8;
}

function addressWord({ view, start, family }: Packet, index: number): number {
  return view.getInt32(start + sourceOffset(family) + 4 * index);
}
