// One mapping of the file, read against its schema key by key, so that a mistake in one value
// hides neither those in others nor the checks that do not depend on it.
import { z } from 'zod';
import { nearest, Refusal } from '../diagnostic.js';
import type { Advice, Place, Report } from '../diagnostic.js';
import { MAX_LIST_ITEMS } from '../limits.js';
import { isPem, parseName } from '../values/scalars.js';
import { ENDS_IN_COLONS } from './syntax.js';
import { itemsOf, repeatedKey } from './tree.js';
import type { Node } from './tree.js';

export type KeyOf<Schema extends z.ZodObject> = keyof Schema['shape'] & string;

const NO_VALUE = new Refusal('this has no value', 'give it one, or remove it');
const NOT_SINGLE = new Refusal('this takes a single value', 'write it as "key: value"');

const TOO_MANY = new Refusal(`this lists more than ${MAX_LIST_ITEMS} values`, 'list fewer');

/** Any other comma belongs to the explanatory text, where it is common in a DN. */
const COMMA_BESIDE_PEM = /(?<=-----\s?),|,(?=\s?-----BEGIN )/;

export class Section<Schema extends z.ZodObject> {
  private readonly entries = new Map<string, Node>();
  /** Keys whose absence a mistake already explains. */
  private readonly excused = new Set<string>();
  private readonly disinherited = new Set<string>();
  /** Each value is read once, so all heirs share it. */
  private readonly results = new Map<string, unknown>();

  /**
   * Reports unknown and missing keys at once. Values are checked when they are asked for.
   * A key that is left out is inherited from `parent`.
   */
  constructor(
    private readonly schema: Schema,
    readonly node: Node,
    readonly report: Report,
    private readonly parent?: Section<z.ZodObject>,
  ) {
    const { value } = node;
    if (value instanceof Map) {
      for (const [key, child] of value) this.admit(key, child);
    } else if (value !== '') {
      const problem = 'this must be a mapping of "key: value"';
      report.mistake(node, { problem, fix: `its keys are: ${this.keys.join(', ')}` });
      for (const key of this.keys) this.excused.add(key);
    }
    for (const key of this.keys) {
      if (!(this.schema.shape[key] instanceof z.ZodOptional)) this.require(key);
    }
  }

  require(key: KeyOf<Schema>): void {
    if (this.lacks(key))
      this.mistake(key, { problem: `${key} is missing`, fix: `add "${key}:" here` });
  }

  child(key: KeyOf<Schema>): Node | undefined {
    return this.entries.get(key) ?? this.parentFor(key)?.child(key);
  }

  /** Whether the key stands in this very section. */
  owns(key: KeyOf<Schema>): boolean {
    return this.entries.has(key);
  }

  /** Whether the key was left out, and not just misspelt. */
  lacks(key: KeyOf<Schema>): boolean {
    return !this.owns(key) && !this.excused.has(key) && (this.parentFor(key)?.lacks(key) ?? true);
  }

  disinherit(...keys: KeyOf<Schema>[]): void {
    for (const key of keys) this.disinherited.add(key);
  }

  /** The checked value. There is none if it is absent or wrong, and then that is reported. */
  get<Key extends KeyOf<Schema>>(key: Key): z.output<Schema['shape'][Key]> | undefined {
    const node = this.entries.get(key);
    const type = this.typeOf(key);
    const value: unknown = node
      ? this.once(key, () =>
          type instanceof z.ZodArray ? this.list(type, node) : this.single(type, node),
        )
      : this.parentFor(key)?.get(key);
    return value as z.output<Schema['shape'][Key]> | undefined;
  }

  /** A mapping under the key. It inherits key by key, too. */
  section<Inner extends z.ZodObject>(
    key: KeyOf<Schema>,
    schema: Inner,
  ): Section<Inner> | undefined {
    return this.inner(key, schema) as Section<Inner> | undefined;
  }

  /** Checks the plain values, for a section whose heirs may never ask for some of them. */
  checkValues(): void {
    for (const key of this.entries.keys()) {
      const type = this.typeOf(key);
      if (type instanceof z.ZodObject) this.inner(key, type)?.checkValues();
      else if (isPlain(type)) this.get(key);
    }
  }

  /** Where the key stands, or else the section. */
  place(key: KeyOf<Schema>): Place {
    return this.child(key) ?? this.node;
  }

  mistake(key: KeyOf<Schema>, advice: Advice): undefined {
    return this.report.mistake(this.place(key), advice);
  }

  warn(key: KeyOf<Schema>, advice: Advice): void {
    this.report.warn(this.place(key), advice);
  }

  private get keys(): string[] {
    return Object.keys(this.schema.shape);
  }

  private typeOf(key: string): z.core.$ZodType {
    const declared = this.schema.shape[key] as z.core.$ZodType;
    return declared instanceof z.ZodOptional ? declared.unwrap() : declared;
  }

  private parentFor(key: string): Section<z.ZodObject> | undefined {
    return this.disinherited.has(key) ? undefined : this.parent;
  }

  private once<Result>(key: string, read: () => Result): Result {
    if (!this.results.has(key)) this.results.set(key, read());
    return this.results.get(key) as Result;
  }

  private inner(key: string, schema: z.ZodObject): Section<z.ZodObject> | undefined {
    const parent = this.parentFor(key);
    const inherited = parent?.inner(key, parent.typeOf(key) as z.ZodObject);
    const node = this.entries.get(key);
    return node
      ? this.once(key, () => new Section(schema, node, this.report, inherited))
      : inherited;
  }

  private admit(typed: string, node: Node): void {
    const key = typed.toLowerCase();
    if (!Object.hasOwn(this.schema.shape, key)) return this.refuseKey(typed, node);
    const earlier = this.entries.get(key);
    if (earlier) this.report.mistake(this.under(key, node), repeatedKey(earlier));
    else this.entries.set(key, this.under(key, node));
  }

  private refuseKey(typed: string, node: Node): void {
    const key = typed.toLowerCase();
    const [word] = key.split(/[:=]/, 1);
    const guess = nearest(word, this.keys);
    if (guess) this.excused.add(guess);
    const fix = !guess
      ? `check the indentation; the keys here are: ${this.keys.join(', ')}`
      : guess === word
        ? `write "${guess}: " with a colon and a space`
        : `did you mean ${guess}?`;
    // A secret on a line of its own, or after a colon with no space, is a key to YAML.
    const isWord = /^[a-z_-]{1,24}\d?$/.test(key) && !/^[a-f\d]{8,}$/.test(key);
    const problem = isWord && (guess || node.value !== '') ? `unknown key ${typed}` : 'unknown key';
    this.report.mistake({ ...node, at: this.node.at }, { problem, fix });
  }

  private under(key: string, node: Node): Node {
    return { ...node, at: this.node.at ? `${this.node.at}.${key}` : key };
  }

  private single(type: z.core.$ZodType, node: Node): unknown {
    if (node.value === '') return this.report.mistake(node, NO_VALUE);
    const result = z.safeParse(type, node.value);
    if (result.success) return result.data;
    const [issue] = result.error.issues;
    if (issue.code !== 'custom')
      return this.report.mistake(node, isCutAddress(node) ? ENDS_IN_COLONS : NOT_SINGLE);
    return this.report.mistake(node, { problem: issue.message, fix: String(issue.params?.fix) });
  }

  /** A YAML list, one value, or values between commas. */
  private list(type: z.ZodArray, node: Node): unknown[] | undefined {
    const items = itemsOf(node).flatMap((item) => splitAtCommas({ ...item, at: node.at }));
    if (items.length === 0 && type.meta()?.minItems !== 0)
      return this.report.mistake(node, NO_VALUE);
    if (items.length > MAX_LIST_ITEMS) return this.report.mistake(node, TOO_MANY);
    const values = items.map((item) => this.single(type.element, item));
    return values.includes(undefined) ? undefined : values;
  }
}

function isPlain(type: z.core.$ZodType): boolean {
  if (type instanceof z.ZodArray) return !(type.element instanceof z.ZodObject);
  return type instanceof z.ZodPipe;
}

function isCutAddress({ value }: Node): boolean {
  return value instanceof Map && [...value.keys()].some((key) => key.endsWith(':'));
}

export function splitAtCommas(node: Node): Node[] {
  if (typeof node.value !== 'string') return [node];
  const comma = isPem(node.value) ? COMMA_BESIDE_PEM : ',';
  const parts = node.value.split(comma).filter((part) => part.trim() !== '');
  return parts.map((value) => ({ ...node, value }));
}

// Mappings whose keys are names that people choose: `tunnels` and `children`.

export interface Named {
  readonly name: string;
  readonly node: Node;
}

const PLURAL = { tunnel: 'tunnels', child: 'children' } as const;

export function namedEntries(parent: Node, kind: keyof typeof PLURAL, report: Report): Named[] {
  if (parent.value === '') return [];
  if (!(parent.value instanceof Map)) {
    const fix = `write each ${kind} as "NAME:" with its keys indented below, and no "-"`;
    return report.mistake(parent, { problem: `this must map names to ${PLURAL[kind]}`, fix }) ?? [];
  }
  return [...parent.value].flatMap(([name, node]) => {
    const unnamed = { ...node, at: parent.at };
    if (!(node.value instanceof Map)) {
      const fix = 'write "NAME:" with its keys indented below it';
      return report.mistake(unnamed, { problem: `this is not a ${kind}`, fix }) ?? [];
    }
    const checked = parseName(name);
    if (checked instanceof Refusal) report.mistake(unnamed, checked);
    return {
      name,
      node: { ...node, at: `${parent.at}.${checked instanceof Refusal ? '?' : name}` },
    };
  });
}
