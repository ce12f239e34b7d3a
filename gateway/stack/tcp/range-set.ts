// Stretches of a stream, in order and apart from each other.
import { MAX_RANGES } from './limits.js';

export interface Range {
  start: number;
  end: number;
}

/** The index of the first of the ordered `ranges` that ends after `offset`. */
export function firstEndingAfter(ranges: readonly Range[], offset: number): number {
  let low = 0;
  for (let high = ranges.length; low < high;) {
    const middle = (low + high) >> 1;
    if (ranges[middle].end > offset) high = middle;
    else low = middle + 1;
  }
  return low;
}

export class RangeSet {
  readonly #ranges: Range[] = [];

  get isEmpty(): boolean {
    return this.#ranges.length === 0;
  }

  /** The range that holds the byte at `offset`. */
  around(offset: number): Range | undefined {
    const range = this.#ranges.at(firstEndingAfter(this.#ranges, offset));
    return range && range.start <= offset ? range : undefined;
  }

  /** Returns the parts that were not in the set. Takes none that would be one range too many. */
  add(start: number, end: number): Range[] {
    const ranges = this.#ranges;
    const first = firstEndingAfter(ranges, start - 1);
    const news: Range[] = [];
    const joined = { start, end };
    let after = first;
    let from = start;
    for (; after < ranges.length && ranges[after].start <= end; after++) {
      const range = ranges[after];
      if (from < range.start) news.push({ start: from, end: range.start });
      from = range.end;
      joined.start = Math.min(joined.start, range.start);
      joined.end = Math.max(end, range.end);
    }
    if (after === first && ranges.length === MAX_RANGES) return [];
    if (from < end) news.push({ start: from, end });
    ranges.splice(first, after - first, joined);
    return news;
  }

  /** Forgets the ranges that end by `offset`. */
  dropThrough(offset: number): void {
    if (!this.isEmpty) this.#ranges.splice(0, firstEndingAfter(this.#ranges, offset));
  }
}
