// Settles what the key files leave open: which of several keys fits, whether the SA has extended
// sequence numbers, their high word, and the size of an ICV that has no key. Each guess is tried on
// a copy of the packet.
import type { SaEntry } from '../../../config/sa-files/entry.js';
import { Inbound } from '../../../ipsec/datapath/inbound.js';
import type { InboundRules, Review } from '../../../ipsec/datapath/inbound.js';
import { EngineContext } from '../../../ipsec/datapath/pipeline.js';
import type { Pipeline } from '../../../ipsec/datapath/pipeline.js';
import { Protocol, PROTOCOL_NAMES } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import { Sa } from '../../../ipsec/sad/sa.js';
import type { SaOptions } from '../../../ipsec/sad/sa.js';
import { newContextOptions } from './direction.js';
import { verifies } from './key-index.js';

export interface Guess {
  readonly entry: SaEntry;
  /** The high word of the packet's sequence number. Absent without ESN. */
  readonly high?: number;
  /** The size of an ICV that has no key, once a packet has shown it. */
  readonly icvBytes?: number;
}

/** How far from each hint a wide search looks: 4 * 10^12 packets. */
const WIDE_RADIUS = 1024;
/** Wrong keys make every search fail, so a replay spends only so many trials on wide ones. */
const WIDE_TRIALS = 250_000;
const LAST_HIGH_WORD = 0xffffffff;
/** tcpdump can name only the first two. Short ones first: too long a guess ends in the payload. */
const ICV_SIZES = [0, 12, 16, 24, 32];

/** Random bytes pass for padding once in 256 tries. Without an ICV, the next header must fit too. */
const USUAL_PAYLOADS: readonly number[] = [
  ...Object.values(PROTOCOL_NAMES),
  ...[Protocol.Ipv4, Protocol.Ipv6, Protocol.Ipcomp, Protocol.DestinationOptions, Protocol.None],
];

/** SAs with the same key share a crypto session, which is most of what one costs. */
export class SaOpener {
  opened = 0;
  readonly #pipeline: Pipeline;
  readonly #owners = new Map<SaEntry, Sa>();

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  has(entry: SaEntry): boolean {
    return this.#owners.has(entry);
  }

  open({ entry, high, icvBytes }: Guess, spi: number, options: SaOptions = {}): Sa {
    const owner = this.#owners.get(entry);
    const params = entry.spiPattern ? { ...entry.params, spi } : entry.params;
    const sa = new Sa(params, this.#pipeline, {
      replayWindow: options.replayWindow,
      dropsReplays: options.dropsReplays,
      esn: high !== undefined,
      uncheckedIcvBytes: icvBytes ?? entry.uncheckedIcvBytes,
      session: owner?.session,
    });
    this.opened += 1;
    if (owner === undefined) this.#owners.set(entry, sa);
    return sa;
  }

  /** Wipes the keys of all that it has opened. */
  close(): void {
    for (const sa of this.#owners.values()) sa.retire();
    this.#owners.clear();
  }
}

/** What a key file says, taken at its word. */
export function firstGuess(entry: SaEntry): Guess {
  return { entry, high: entry.esn ? (entry.received?.high ?? 0) : undefined };
}

/** It has a framework of its own, so that it can answer in the middle of the replay's batch. */
export class KeySearch implements InboundRules {
  readonly #inbound = new Inbound(new EngineContext(newContextOptions(2)), this);
  readonly #opener = new SaOpener(this.#inbound);
  #wideTrialsLeft = WIDE_TRIALS;
  #sa: Sa | undefined;
  #hasPassed = false;

  /** Takes a whole packet at its IPsec header, and leaves it as it is. */
  find(
    packet: Packet,
    sequence: number,
    entries: readonly SaEntry[],
    hint: { last?: Guess; isWide: boolean },
  ): Guess | undefined {
    const { last } = hint;
    const ordered = last ? [last.entry, ...entries.filter((one) => one !== last.entry)] : entries;
    for (const radius of hint.isWide ? [1, WIDE_RADIUS] : [1]) {
      for (const entry of ordered) {
        const guess =
          entry.uncheckedIcvBytes === undefined
            ? this.#tryEntry(packet, sequence, entry, radius, last?.high)
            : this.#tryUnchecked(packet, entry, radius, last);
        if (guess) return guess;
      }
    }
    return undefined;
  }

  #tryEntry(
    packet: Packet,
    low: number,
    entry: SaEntry,
    radius: number,
    lastHigh?: number,
  ): Guess | undefined {
    const isWide = radius === WIDE_RADIUS;
    const mayBeExtended = entry.esn !== false && verifies(entry);
    if (!isWide && (!entry.esn || !mayBeExtended)) {
      this.#open({ entry }, packet);
      if (this.#passes(packet)) return { entry };
    }
    if (!mayBeExtended || (isWide && this.#wideTrialsLeft <= 0)) return undefined;
    const { window } = this.#open({ entry, high: 0 }, packet);
    for (const high of around([lastHigh, entry.received?.high, entry.sent?.high, 0], radius)) {
      if (isWide) this.#wideTrialsLeft -= 1;
      window.seek(high, low);
      if (this.#passes(packet)) return { entry, high };
    }
    return undefined;
  }

  /** Only the padding vouches for a size, so one that has fitted is never given up for another. */
  #tryUnchecked(packet: Packet, entry: SaEntry, radius: number, last?: Guess): Guess | undefined {
    const settled = last?.entry === entry ? last.icvBytes : undefined;
    const triesAll = radius === WIDE_RADIUS && settled === undefined;
    for (const icvBytes of triesAll ? ICV_SIZES : [settled ?? entry.uncheckedIcvBytes]) {
      this.#open({ entry, icvBytes }, packet);
      if (this.#passes(packet)) return { entry, icvBytes };
    }
    return undefined;
  }

  #open(guess: Guess, packet: Packet): Sa {
    if (!this.#opener.has(guess.entry)) this.close();
    return (this.#sa = this.#opener.open(guess, packet.spi));
  }

  #passes({ bytes, start, end }: Packet): boolean {
    const { pool, framework } = this.#inbound.context;
    const copy = pool.copyOf(bytes.subarray(start, end));
    this.#hasPassed = false;
    if (copy) this.#inbound.input(copy);
    framework.flush();
    return this.#hasPassed;
  }

  close(): void {
    this.#opener.close();
  }

  findSa(): Sa | 'unknown_spi' {
    return this.#sa ?? 'unknown_spi';
  }

  authenticated({ sa, protocol }: Packet): void {
    this.#hasPassed = sa.protection !== 'none' || USUAL_PAYLOADS.includes(protocol);
  }

  endsTunnel(): boolean {
    return false;
  }

  /** The trial is over, and the copy is of no more use. */
  review(): Review {
    return 'dummy';
  }

  deliver(): void {}
}

/** The high words near any of the hints, the nearest first. */
function* around(hints: readonly (number | undefined)[], radius: number): Generator<number> {
  const centres = hints.filter((hint) => hint !== undefined);
  const seen = new Set<number>();
  for (let distance = 0; distance <= radius; distance++) {
    for (const high of centres.flatMap((centre) => [centre - distance, centre + distance])) {
      if (high >= 0 && high <= LAST_HIGH_WORD && !seen.has(high)) yield high;
      seen.add(high);
    }
  }
}
