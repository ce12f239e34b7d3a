// The classifier's rules as rows of one flat array, chained in order of rank. As linked objects,
// thousands of rules would make each lookup a series of cache misses.
import type { Family } from '../ip/address.js';
import {
  addressField,
  addressWords,
  FLOW_FIELDS,
  portField,
  PROTOCOL_FIELD,
  Side,
} from './flow.js';
import type { Flow } from './flow.js';
import type { Matcher, MatcherTree } from './matcher.js';
import { ANY_PROTOCOL } from './selector.js';

/** Of two values, the lower `order` wins, and then the lower `serial`. */
export interface Ranked {
  readonly order: number;
  readonly serial: number;
}

/** A row is named by its offset in the array. */
export type Row = number;
export const NO_ROW = -1;

/** From `Bounds` on, each field of a flow has its lowest and its highest value. */
const Column = { Next: 0, Order: 1, Serial: 2, HasTree: 3, Bounds: 4 } as const;
const LAST_PROTOCOL = 255;

export class RuleRows<Value extends Ranked> {
  readonly #width: number;
  readonly #addressWords: number;
  readonly #values: (Value | undefined)[] = [];
  /** For a row that holds only the hull of its local selectors. */
  readonly #trees = new Map<Row, MatcherTree>();
  readonly #free: Row[] = [];
  #cells: Float64Array;

  constructor(family: Family) {
    this.#width = Column.Bounds + 2 * FLOW_FIELDS[family];
    this.#addressWords = addressWords(family);
    this.#cells = new Float64Array(this.#width);
  }

  /** A row that is in no chain yet. */
  create(local: Matcher, remote: Matcher, value: Value, tree?: MatcherTree): Row {
    const row = this.#free.pop() ?? this.#append();
    this.#values[row / this.#width] = value;
    if (tree) this.#trees.set(row, tree);
    this.#cells.set([NO_ROW, value.order, value.serial, tree ? 1 : 0], row);
    const protocol = local.protocol === ANY_PROTOCOL ? remote.protocol : local.protocol;
    this.#bound(
      row,
      PROTOCOL_FIELD,
      protocol,
      protocol === ANY_PROTOCOL ? LAST_PROTOCOL : protocol,
    );
    this.#boundSide(row, local);
    this.#boundSide(row, remote);
    return row;
  }

  /** Puts a row in its place in a chain. Returns the chain's new head. */
  link(head: Row, row: Row): Row {
    let before = NO_ROW;
    let after = head;
    while (after !== NO_ROW && !this.#precedes(row, after)) {
      before = after;
      after = this.#next(after);
    }
    this.#cells[row + Column.Next] = after;
    if (before === NO_ROW) return row;
    this.#cells[before + Column.Next] = row;
    return head;
  }

  /** Takes a row out of its chain and frees it. Returns the chain's new head. */
  delete(head: Row, row: Row): Row {
    this.#values[row / this.#width] = undefined;
    this.#trees.delete(row);
    this.#free.push(row);
    if (head === row) return this.#next(row);
    let before = head;
    while (this.#next(before) !== row) before = this.#next(before);
    this.#cells[before + Column.Next] = this.#next(row);
    return head;
  }

  isShorterThan(head: Row, length: number): boolean {
    let row = head;
    for (let seen = 1; seen < length && row !== NO_ROW; seen++) row = this.#next(row);
    return row === NO_ROW;
  }

  /** The first row of a chain that matches the flow and outranks `best`; or else `best`. */
  findBetter(head: Row, flow: Flow, best: Row): Row {
    for (let row = head; row !== NO_ROW; row = this.#next(row)) {
      if (best !== NO_ROW && !this.#precedes(row, best)) break;
      if (!this.#matches(row + Column.Bounds, flow.fields)) continue;
      if (this.#cells[row + Column.HasTree] === 0 || this.#trees.get(row)?.matches(flow))
        return row;
    }
    return best;
  }

  orderOf(row: Row): number {
    return this.#cells[row + Column.Order];
  }

  valueAt(row: Row): Value | undefined {
    return row === NO_ROW ? undefined : this.#values[row / this.#width];
  }

  #boundSide(row: Row, { side, firstPort, lastPort, first, last }: Matcher): void {
    this.#bound(row, portField(side), firstPort, lastPort);
    for (let word = 0; word < first.length; word++)
      this.#bound(row, addressField(side, word), first[word], last[word]);
  }

  #bound(row: Row, field: number, lowest: number, highest: number): void {
    this.#cells[row + Column.Bounds + 2 * field] = lowest;
    this.#cells[row + Column.Bounds + 2 * field + 1] = highest;
  }

  #append(): Row {
    const row = this.#values.length * this.#width;
    if (row === this.#cells.length) {
      const larger = new Float64Array(2 * row);
      larger.set(this.#cells);
      this.#cells = larger;
    }
    return row;
  }

  #next(row: Row): Row {
    return this.#cells[row + Column.Next] | 0;
  }

  #precedes(a: Row, b: Row): boolean {
    const cells = this.#cells;
    if (this.orderOf(a) !== this.orderOf(b)) return this.orderOf(a) < this.orderOf(b);
    return cells[a + Column.Serial] < cells[b + Column.Serial];
  }

  #matches(bounds: number, fields: Int32Array): boolean {
    if (!this.#hasAddress(bounds, fields, Side.Remote)) return false;
    const cells = this.#cells;
    for (let field = PROTOCOL_FIELD; field <= portField(Side.Remote); field++) {
      const at = bounds + 2 * field;
      if (fields[field] < cells[at] || fields[field] > cells[at + 1]) return false;
    }
    return this.#hasAddress(bounds, fields, Side.Local);
  }

  /** A later word is held to a bound only while all before it were equal to that bound. */
  #hasAddress(bounds: number, fields: Int32Array, side: Side): boolean {
    const cells = this.#cells;
    let isAtLowest = true;
    let isAtHighest = true;
    for (let word = 0; word < this.#addressWords && (isAtLowest || isAtHighest); word++) {
      const field = addressField(side, word);
      const value = fields[field];
      const lowest = cells[bounds + 2 * field];
      const highest = cells[bounds + 2 * field + 1];
      if ((isAtLowest && value < lowest) || (isAtHighest && value > highest)) return false;
      isAtLowest &&= value === lowest;
      isAtHighest &&= value === highest;
    }
    return true;
  }
}
