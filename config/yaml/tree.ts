// A file as a tree of text in which every value knows its file and line, so that trees can be merged.
import { LineCounter, isAlias, isMap, isScalar, isSeq } from 'yaml';
import type { Alias, ParsedNode, Scalar, YAMLMap } from 'yaml';
import { Refusal } from '../diagnostic.js';
import type { Place, Report } from '../diagnostic.js';
import { MAX_EXPANDED_CHARACTERS, MAX_FILE_BYTES } from '../limits.js';
import { parseYaml } from './syntax.js';
import { readTextFile } from './text-file.js';
import type { TextFile } from './text-file.js';

/** A missing value is the empty text. A Map keeps names such as `2` and `1` in their order. */
export type Value = string | readonly Node[] | Map<string, Node>;

/** A value under a key has the line of that key. */
export interface Node extends Place {
  readonly value: Value;
  /** Whether other users can read the file that it stands in. */
  readonly exposed: boolean;
  /** Whether it is unquoted and followed by `#text`, which may have been meant as part of it. */
  readonly cutAtHash?: boolean;
}

/** How much the files of one configuration have come to so far. */
export interface Expansion {
  characters: number;
}

const MERGE_KEY = '<<';
const TEXT_TAG = 'tag:yaml.org,2002:str';
/** What a value counts towards the expanded size, beside its text. */
const CHARACTERS_PER_VALUE = 4;

/** Gives no tree if the file cannot be understood as a whole. */
export function readTree(file: string, report: Report, expansion?: Expansion): Node | undefined {
  const content = readTextFile(file, MAX_FILE_BYTES, 'the file');
  if (content instanceof Refusal) return report.mistake({ file }, content);
  return parseTree(file, content, report, expansion);
}

/** The same for a file that has been read already. */
export function parseTree(
  file: string,
  content: TextFile,
  report: Report,
  expansion: Expansion = { characters: 0 },
): Node | undefined {
  if (content.text.includes('\0')) {
    return report.mistake({ file }, new Refusal('this is not a text file', 'save it as UTF-8'));
  }
  expansion.characters += content.text.length;
  const lines = new LineCounter();
  const nodeAt = (offset: number, value: Value = ''): Node => ({
    file,
    line: lines.linePos(offset).line,
    exposed: content.othersCanRead,
    value,
  });
  const parsed = parseYaml(content.text, lines);
  if (!Array.isArray(parsed))
    return new TreeBuilder(nodeAt, report, expansion).build(parsed.contents);
  for (const mistake of parsed) report.mistake(nodeAt(mistake.offset), mistake);
  return undefined;
}

/** Resolves aliases in one pass, where the library would search the document for each. */
class TreeBuilder {
  private readonly anchors = new Map<string, { value: Value; size: number }>();
  private size = 0;
  private usable = true;

  constructor(
    private readonly nodeAt: (offset: number, value?: Value) => Node,
    private readonly report: Report,
    private readonly expansion: Expansion,
  ) {}

  build(source: ParsedNode | null): Node | undefined {
    const root = this.nodeAt(source?.range[0] ?? 0, this.value(source));
    return this.usable ? root : undefined;
  }

  private value(source: ParsedNode | null): Value {
    if (!source) return '';
    if (isAlias(source)) return this.alias(source);
    if (source.tag && source.tag !== TEXT_TAG) {
      this.refuse(source, 'YAML reads a value that starts with ! as a tag', 'put it in quotes');
    }
    const sizeBefore = this.size;
    this.size += CHARACTERS_PER_VALUE;
    const value = isMap(source)
      ? this.mapping(source)
      : isSeq(source)
        ? source.items.map((item) => this.nodeAt(item.range[0], this.value(item)))
        : this.text(source);
    if (source.anchor) this.anchors.set(source.anchor, { value, size: this.size - sizeBefore });
    return value;
  }

  private text({ source, type, tag }: Scalar.Parsed): string {
    this.size += source.length;
    const isNull = type === 'PLAIN' && !tag && (source === 'null' || source === '~');
    return isNull ? '' : source;
  }

  private alias(source: Alias.Parsed): Value {
    const anchor = this.anchors.get(source.source);
    if (!anchor) {
      const problem = 'YAML reads a value that starts with * as an alias, and no anchor matches';
      return this.refuse(source, problem, 'put it in quotes, or define the anchor above');
    }
    if (!this.usable) return '';
    this.size += anchor.size;
    this.expansion.characters += anchor.size;
    if (this.expansion.characters <= MAX_EXPANDED_CHARACTERS) return anchor.value;
    const problem = `aliases expand to more than ${MAX_EXPANDED_CHARACTERS} characters`;
    return this.refuse(source, problem, 'use fewer aliases inside aliases');
  }

  private mapping(source: YAMLMap.Parsed): Map<string, Node> {
    const entries = new Map<string, Node>();
    for (const { key, value } of source.items) {
      if (!isScalar(key)) {
        this.refuse(key ?? source, 'a key must be a plain word', 'write it as "key: value"');
        continue;
      }
      this.size += key.source.length;
      const node = this.nodeAt(key.range[0], this.value(value));
      const earlier = entries.get(key.source);
      if (!earlier)
        entries.set(key.source, isCutAtHash(value) ? { ...node, cutAtHash: true } : node);
      else this.report.mistake(node, repeatedKey(earlier));
    }
    this.merge(entries);
    return entries;
  }

  /** `<<: *anchor` adds the keys that a mapping lacks. */
  private merge(entries: Map<string, Node>): void {
    const merged = entries.get(MERGE_KEY);
    if (!merged) return;
    entries.delete(MERGE_KEY);
    for (const { value } of itemsOf(merged)) {
      if (value instanceof Map) {
        for (const [key, node] of value) if (!entries.has(key)) entries.set(key, node);
      } else if (this.usable) {
        this.report.mistake(merged, new Refusal('<< merges only mappings', 'write <<: *anchor'));
      }
    }
  }

  private refuse(source: ParsedNode, problem: string, fix: string): Value {
    this.report.mistake(this.nodeAt(source.range[0]), { problem, fix });
    this.usable = false;
    return '';
  }
}

function isCutAtHash(source: ParsedNode | null): boolean {
  return isScalar(source) && source.type === 'PLAIN' && /^\S/.test(source.comment ?? '');
}

export function repeatedKey(earlier: Place): Refusal {
  return new Refusal(`this key is already set on line ${earlier.line}`, 'remove or rename one');
}

/** The items of a list, or the one value that stands in its place. */
export function itemsOf(node: Node): readonly Node[] {
  return typeof node.value === 'string' || node.value instanceof Map ? [node] : node.value;
}
