// First-match lookup among many rules, in time that hardly grows with their number.
//
// All flows that a rule matches agree in some leading bits of each field. A table hashes one choice
// of such bits, and takes any rule that fixes at least those, as long as its buckets stay short. A
// lookup probes each of the few tables once, and checks what it finds there exactly.
import type { Family } from '../ip/address.js';
import { addressField, FLOW_FIELDS, OPAQUE_PORT, portField, PROTOCOL_FIELD } from './flow.js';
import type { Flow } from './flow.js';
import { MatcherTree } from './matcher.js';
import type { Matcher, TrafficMatcher } from './matcher.js';
import { NO_ROW, RuleRows } from './rule-rows.js';
import type { Ranked, Row } from './rule-rows.js';
import { ANY_PROTOCOL, protocolsOverlap } from './selector.js';

export interface ClassifierRule {
  readonly family: Family;
  readonly table: Table;
  readonly key: number;
  readonly row: Row;
}

interface Table {
  readonly mask: number[];
  /** The number of bits in `mask`. */
  readonly fineness: number;
  /** The first row of each bucket. */
  readonly buckets: Map<number, Row>;
  /** No rule in the table has a lower order. */
  lowestOrder: number;
}

const SHORT_BUCKET = 4;

export class Classifier<Value extends Ranked> {
  readonly #ipv4 = new FamilyClassifier<Value>(4);
  readonly #ipv6 = new FamilyClassifier<Value>(6);

  /** Makes a rule for each pair of selectors, where a tree of local ones counts as one. */
  add({ local, remote }: TrafficMatcher, value: Value): ClassifierRule[] {
    const remotes = remote.flatMap((far) => (far instanceof MatcherTree ? far.members : far));
    return local.flatMap((each) => {
      const [near, tree] = each instanceof MatcherTree ? [each.hull, each] : [each];
      return remotes
        .filter((far) => near.family === far.family && protocolsOverlap(near, far))
        .map((far) => this.#of(far.family).add(near, far, value, tree));
    });
  }

  remove(rules: readonly ClassifierRule[]): void {
    for (const rule of rules) this.#of(rule.family).remove(rule);
  }

  lookup(flow: Flow): Value | undefined {
    return this.#of(flow.family).lookup(flow);
  }

  #of(family: Family): FamilyClassifier<Value> {
    return family === 4 ? this.#ipv4 : this.#ipv6;
  }
}

class FamilyClassifier<Value extends Ranked> {
  readonly #family: Family;
  readonly #rows: RuleRows<Value>;
  /** By `lowestOrder`, so that a lookup can stop early. */
  #tables: Table[] = [];
  /** Packets come in runs of one flow, so the last answer is kept until a rule changes. */
  readonly #lastFields: Int32Array;
  #lastValue: Value | undefined = undefined;

  constructor(family: Family) {
    this.#family = family;
    this.#rows = new RuleRows(family);
    this.#lastFields = new Int32Array(FLOW_FIELDS[family]);
  }

  add(local: Matcher, remote: Matcher, value: Value, tree?: MatcherTree): ClassifierRule {
    this.#lastValue = undefined;
    const family = this.#family;
    const sample = new Int32Array(FLOW_FIELDS[family]);
    const fixed = new Array<number>(FLOW_FIELDS[family]).fill(0);
    describe(local, sample, fixed);
    describe(remote, sample, fixed);
    const table = this.#chooseTable(sample, fixed);
    const key = hash(sample, table.mask);
    const row = this.#rows.create(local, remote, value, tree);
    table.buckets.set(key, this.#rows.link(table.buckets.get(key) ?? NO_ROW, row));
    if (value.order < table.lowestOrder) {
      table.lowestOrder = value.order;
      this.#tables.sort((a, b) => a.lowestOrder - b.lowestOrder);
    }
    return { family, table, key, row };
  }

  remove({ table, key, row }: ClassifierRule): void {
    this.#lastValue = undefined;
    const head = this.#rows.delete(table.buckets.get(key) ?? row, row);
    if (head !== NO_ROW) table.buckets.set(key, head);
    else table.buckets.delete(key);
    if (table.buckets.size === 0) this.#tables = this.#tables.filter((other) => other !== table);
  }

  lookup(flow: Flow): Value | undefined {
    const { fields } = flow;
    const last = this.#lastFields;
    let difference = 0;
    for (let field = 0; field < last.length; field++) {
      difference |= last[field] ^ fields[field];
      last[field] = fields[field];
    }
    if (difference !== 0 || this.#lastValue === undefined) this.#lastValue = this.#search(flow);
    return this.#lastValue;
  }

  #search(flow: Flow): Value | undefined {
    const { fields } = flow;
    const tables = this.#tables;
    const rows = this.#rows;
    let best = NO_ROW;
    for (let t = 0; t < tables.length; t++) {
      if (best !== NO_ROW && tables[t].lowestOrder > rows.orderOf(best)) break;
      best = rows.findBetter(bucketOf(tables[t], fields), flow, best);
    }
    return rows.valueAt(best);
  }

  /** The finest table with room; else a new one of whole bytes, which many rules can share; else its own. */
  #chooseTable(sample: Int32Array, fixed: number[]): Table {
    let roomy: Table | undefined;
    for (let t = 0; t < this.#tables.length; t++) {
      const table = this.#tables[t];
      if (table.fineness <= (roomy?.fineness ?? -1) || !isWithin(table.mask, fixed)) continue;
      if (this.#rows.isShorterThan(bucketOf(table, sample), SHORT_BUCKET)) roomy = table;
    }
    if (roomy !== undefined) return roomy;
    const coarse = fixed.map(wholeBytes);
    const mask = this.#tableWith(coarse) === undefined ? coarse : fixed;
    const existing = this.#tableWith(mask);
    if (existing !== undefined) return existing;
    const fineness = mask.reduce((sum, bits) => sum + Math.clz32(~bits), 0);
    const table = { mask, fineness, buckets: new Map<number, Row>(), lowestOrder: Infinity };
    this.#tables.push(table);
    return table;
  }

  #tableWith(mask: number[]): Table | undefined {
    return this.#tables.find((table) => table.mask.every((bits, field) => bits === mask[field]));
  }
}

function bucketOf({ buckets, mask }: Table, fields: Int32Array): Row {
  return buckets.get(hash(fields, mask)) ?? NO_ROW;
}

/** Writes one flow that the matcher accepts, and the bits in which all such flows agree. */
function describe(matcher: Matcher, sample: Int32Array, fixed: number[]): void {
  const { side, protocol, firstPort, lastPort, first, last } = matcher;
  if (protocol !== ANY_PROTOCOL) {
    sample[PROTOCOL_FIELD] = protocol;
    fixed[PROTOCOL_FIELD] = -1;
  }
  sample[portField(side)] = lastPort;
  fixed[portField(side)] = firstPort === OPAQUE_PORT ? 0 : commonBits(firstPort, lastPort);
  for (let word = 0; word < first.length; word++) {
    sample[addressField(side, word)] = first[word];
    fixed[addressField(side, word)] = commonBits(first[word], last[word]);
    if (first[word] !== last[word]) break;
  }
}

function leadingBits(count: number): number {
  return count === 0 ? 0 : -1 << (32 - count);
}

function commonBits(a: number, b: number): number {
  return leadingBits(Math.clz32(a ^ b));
}

function wholeBytes(bits: number): number {
  return leadingBits(Math.clz32(~bits) & ~7);
}

function isWithin(mask: number[], fixed: number[]): boolean {
  for (let field = 0; field < mask.length; field++) if (mask[field] & ~fixed[field]) return false;
  return true;
}

function hash(fields: Int32Array, mask: number[]): number {
  let state = 0;
  for (let field = 0; field < mask.length; field++) {
    state = Math.imul(state ^ (fields[field] & mask[field]), 0x9e3779b1);
    state ^= state >>> 15;
  }
  return state & 0x3fffffff;
}
