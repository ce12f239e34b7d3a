// Which pairs of a local and a remote subnet have a Child SA. Two lists of 255 make 65,025 pairs,
// so they are never listed: each local subnet has a row, with one bit for each remote subnet.
import { indexesOverlapping } from '../../spd/selector-index.js';
import { withPartnerIn } from '../../spd/selector.js';
import type { Selector } from '../../spd/selector.js';
import { sharesTraffic } from './traffic-selectors.js';
import type { TrafficSelectors } from './traffic-selectors.js';

/** The pairs that some traffic overlaps: these columns of each of these rows. */
interface Block {
  readonly rows: readonly number[];
  readonly columns: bigint;
}

export class Coverage {
  /** The pairs that one packet could match, which leaves out those of mixed families. */
  readonly #possible: readonly bigint[];
  readonly #blocks = new Map<TrafficSelectors, Block>();
  /** The rows that still lack a Child SA somewhere, in order. Worked out on demand. */
  #missing?: Map<number, bigint>;
  /** Each pair is made once, so that callers can tell pairs by identity. */
  readonly #pairs = new Map<number, TrafficSelectors>();

  constructor(readonly subnets: TrafficSelectors) {
    const byKind = new Map<string, bigint>();
    this.#possible = subnets.local.map((near) => {
      const kind = `${near.family} ${near.protocol}`;
      const columns = byKind.get(kind) ?? partnersOf(near, subnets.remote);
      byKind.set(kind, columns);
      return columns;
    });
  }

  /** The selectors of the Child SAs that serve any pair. */
  get served(): TrafficSelectors[] {
    return [...this.#blocks.keys()];
  }

  get isEmpty(): boolean {
    return this.#blocks.size === 0;
  }

  get isComplete(): boolean {
    return this.#missingRows().size === 0;
  }

  /** Counts a Child SA for each pair that it overlaps, since the peer may have narrowed it for good. */
  add(traffic: TrafficSelectors): void {
    if (!sharesTraffic(this.subnets, traffic)) return;
    const block = this.#blockOf(traffic);
    if (!block.rows.some((row) => this.#possible[row] & block.columns)) return;
    this.#blocks.set(traffic, block);
    if (this.#missing) subtract(this.#missing, block);
  }

  /** Takes the very object that was added. */
  delete(traffic: TrafficSelectors): void {
    if (this.#blocks.delete(traffic)) this.#missing = undefined;
  }

  /** Every pair, or those that overlap `within`, by local and then by remote subnet. */
  pairs(within?: TrafficSelectors): Generator<TrafficSelectors> {
    return this.#list(this.#possible.entries(), within);
  }

  /** The same, without those that have a Child SA. */
  missing(within?: TrafficSelectors): Generator<TrafficSelectors> {
    return this.#list(this.#missingRows(), within);
  }

  #missingRows(): Map<number, bigint> {
    if (this.#missing) return this.#missing;
    const missing = new Map([...this.#possible.entries()].filter(([, columns]) => columns !== 0n));
    for (const block of this.#blocks.values()) subtract(missing, block);
    return (this.#missing = missing);
  }

  *#list(rows: Iterable<[number, bigint]>, within?: TrafficSelectors): Generator<TrafficSelectors> {
    const block = within && this.#blockOf(within);
    const allowedRows = block && new Set(block.rows);
    for (const [row, columns] of rows) {
      if (allowedRows?.has(row) === false) continue;
      for (let rest = block ? columns & block.columns : columns; rest !== 0n; rest &= rest - 1n)
        yield this.#pairAt(row, (rest & -rest).toString(2).length - 1);
    }
  }

  #pairAt(row: number, column: number): TrafficSelectors {
    const { local, remote } = this.subnets;
    const key = row * remote.length + column;
    const pair = this.#pairs.get(key) ?? { local: [local[row]], remote: [remote[column]] };
    this.#pairs.set(key, pair);
    return pair;
  }

  #blockOf({ local, remote }: TrafficSelectors): Block {
    return {
      rows: indexesOverlapping(this.subnets.local, local),
      columns: bitsAt(indexesOverlapping(this.subnets.remote, remote)),
    };
  }
}

function subtract(missing: Map<number, bigint>, { rows, columns }: Block): void {
  for (const row of rows) {
    const rest = (missing.get(row) ?? 0n) & ~columns;
    if (rest === 0n) missing.delete(row);
    else missing.set(row, rest);
  }
}

function partnersOf(near: Selector, remote: readonly Selector[]): bigint {
  const partners = new Set(withPartnerIn([near], remote));
  return bitsAt([...remote.keys()].filter((column) => partners.has(remote[column])));
}

function bitsAt(indexes: readonly number[]): bigint {
  return indexes.reduce((bits, index) => bits | (1n << BigInt(index)), 0n);
}
