// One section's settings. It remembers which were read, so that none is passed over in silence.
import type { Place } from '../diagnostic.js';
import type { Findings } from './findings.js';
import type { Setting } from './scanner.js';

/** What becomes of keys that have no counterpart here. */
export interface KeyRule {
  readonly keys: RegExp;
  /** Values that ask for nothing. */
  readonly unless?: RegExp;
  /** Absent if the key is harmless. */
  readonly finding?: readonly [verdict: 'warn' | 'lose' | 'refuse', problem: string, fix: string];
}

const YES = ['yes', 'true', 'enabled', '1'];
const NO = ['no', 'false', 'disabled', '0'];
const SECONDS = { '': 1, s: 1, m: 60, h: 3600, d: 86_400 };
const BYTES = { '': 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 };
/** Anything else may be a secret that went astray. */
const SHOWABLE_KEY = /^(phase2|sha2|ikev[12]|sha256|[a-z])[a-z_-]{0,40}\d{0,2}$/i;

export class Options {
  private readonly unread: Set<string>;

  constructor(
    private readonly settings: ReadonlyMap<string, Setting>,
    readonly place: Place,
    readonly findings: Findings,
  ) {
    this.unread = new Set(settings.keys());
  }

  /** An empty value stands for the default. */
  text(key: string): string | undefined {
    this.unread.delete(key);
    return this.settings.get(key)?.text || undefined;
  }

  list(key: string): string[] {
    const items = this.text(key)?.split(',') ?? [];
    return items.map((item) => item.trim()).filter(Boolean);
  }

  choice<Word extends string>(key: string, words: readonly Word[]): Word | undefined {
    const text = this.text(key)
      ?.toLowerCase()
      .replace(/ ?\| ?/, '|');
    if (text === undefined || words.includes(text as Word)) return text as Word | undefined;
    return this.refuse(key, 'this value is unknown', `use one of: ${words.join(', ')}`);
  }

  flag(key: string): boolean | undefined {
    const word = this.choice(key, [...YES, ...NO]);
    return word === undefined ? undefined : YES.includes(word);
  }

  seconds(key: string): number | undefined {
    return this.scaled(key, SECONDS, 'write it like 30s, 50m, 4h or 1d');
  }

  amount(key: string): number | undefined {
    return this.scaled(key, BYTES, 'write it like 1000 or 500M');
  }

  placeOf(key: string): Place {
    const setting = this.settings.get(key);
    const { file, line } = setting ?? this.place;
    const typed = setting?.typedKey ?? key;
    return { file, line, at: `${this.place.at}.${SHOWABLE_KEY.test(typed) ? typed : '?'}` };
  }

  warn(key: string, problem: string, fix: string): void {
    this.findings.warn(this.placeOf(key), problem, fix);
  }

  lose(key: string, problem: string, fix: string): undefined {
    return this.findings.lose(this.placeOf(key), problem, fix);
  }

  refuse(key: string, problem: string, fix: string): undefined {
    return this.findings.refuse(this.placeOf(key), problem, fix);
  }

  /** Accounts for every key that was not read. */
  finish(rules: readonly KeyRule[]): void {
    for (const key of this.unread) {
      const text = this.text(key);
      if (text === undefined) continue;
      const rule = rules.find(({ keys }) => keys.test(key));
      if (!rule) this.lose(key, 'this key is unknown, and not carried over', 'check its spelling');
      else if (rule.finding && !rule.unless?.test(text)) {
        const [verdict, problem, fix] = rule.finding;
        this[verdict](key, problem, fix);
      }
    }
  }

  private scaled(key: string, units: Record<string, number>, fix: string): number | undefined {
    const text = this.text(key)?.toLowerCase();
    if (text === undefined) return undefined;
    const [, count, unit] = /^(\d{1,16}) ?([a-z]?)$/.exec(text) ?? [];
    const value = Number(count) * units[unit];
    return Number.isNaN(value) ? this.refuse(key, 'this is not understood', fix) : value;
  }
}
