// The sections of ipsec.conf, with includes, `also` and `%default` (ipsec.conf(5)).
import type { Place } from '../diagnostic.js';
import { MAX_NESTING } from '../limits.js';
import { Scanner } from './scanner.js';
import type { Setting } from './scanner.js';
import { stop } from './sources.js';
import type { Source, Sources } from './sources.js';

type Kind = 'config' | 'conn' | 'ca';

export interface Stanza {
  readonly name: string;
  readonly place: Place;
  readonly settings: Map<string, Setting>;
}

interface RawStanza extends Stanza {
  readonly also: Setting[];
}

const WORD = /(?:@#|keyid:#)?[^"#\n\t ]+/y;
const SYNONYMS = new Map([
  ['keylife', 'lifetime'],
  ['rekeymargin', 'margintime'],
  ['leftsubnetwithin', 'leftsubnet'],
  ['rightsubnetwithin', 'rightsubnet'],
  ['crluri1', 'crluri'],
  ['ocspuri1', 'ocspuri'],
]);

export class StarterFile {
  private readonly stanzas: Record<Kind, Map<string, RawStanza>> = {
    config: new Map(),
    conn: new Map(),
    ca: new Map(),
  };
  private current?: RawStanza;

  constructor(
    source: Source,
    private readonly sources: Sources,
  ) {
    this.parse(source);
  }

  /** A section's own settings win, then those of its last `also`, and `%default` comes last. */
  all(kind: Kind): Stanza[] {
    const stanzas = this.stanzas[kind];
    const defaults = stanzas.get('%default');
    return [...stanzas.values()]
      .filter((stanza) => stanza !== defaults)
      .map((stanza) => {
        const settings = new Map<string, Setting>();
        const seen = new Set<RawStanza>();
        const inherit = (from: RawStanza, path: readonly RawStanza[]): void => {
          if (seen.has(from)) return;
          seen.add(from);
          this.sources.spend(1 + from.settings.size + from.also.length, from.place);
          for (const [key, value] of from.settings)
            if (!settings.has(key)) settings.set(key, value);
          const trail = [...path, from];
          for (const also of from.also.toReversed()) inherit(follow(also, stanzas, trail), trail);
        };
        inherit(stanza, []);
        if (defaults) inherit(defaults, []);
        return { name: stanza.name, place: stanza.place, settings };
      });
  }

  private parse(source: Source): void {
    const scanner = new Scanner(source);
    for (;;) {
      while (scanner.take(/\s+|#.*|version[ \t]+\d.*/y));
      if (scanner.atEnd) return;
      const { place } = scanner;
      this.sources.spend(1, place);
      const pattern = scanner.include();
      if (pattern === undefined) this.parseLine(scanner);
      else this.sources.include(pattern, place, (included) => this.parse(included));
    }
  }

  /** Indentation is not needed to tell a heading from a setting, and pasting often loses it. */
  private parseLine(scanner: Scanner): void {
    const { place } = scanner;
    const word = scanner.take(/[^\s"#=]+/y) ?? '';
    if (word && scanner.take(/[ \t]*=/y)) {
      if (!this.current) stop(place, 'this setting is in no section', 'put "conn NAME" above it');
      const value = scanner.value(WORD);
      const synonym = SYNONYMS.get(word);
      if (synonym) this.current.settings.set(synonym, { ...value, typedKey: word });
      else if (word !== 'also') this.current.settings.set(word, value);
      else if (value.text) this.current.also.push(value);
      return;
    }
    const name = scanner.value(WORD).text;
    if (!name || !Object.hasOwn(this.stanzas, word)) {
      stop(place, 'this is neither a setting nor a section', 'write "key=value" or "conn NAME"');
    }
    const stanzas = this.stanzas[word as Kind];
    this.current = stanzas.get(name) ?? { name, place, settings: new Map(), also: [] };
    stanzas.set(name, this.current);
  }
}

function follow(
  also: Setting,
  stanzas: ReadonlyMap<string, RawStanza>,
  trail: readonly RawStanza[],
): RawStanza {
  const target = stanzas.get(also.text);
  if (!target) stop(also, 'also names a section that does not exist', 'correct the name');
  if (trail.includes(target)) stop(also, 'also leads back to this section', 'remove it');
  if (trail.length > MAX_NESTING) stop(also, `also goes over ${MAX_NESTING} deep`, 'use fewer');
  return target;
}
