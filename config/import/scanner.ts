// The words, strings and comments that swanctl.conf and ipsec.conf have in common.
import type { Place } from '../diagnostic.js';
import { stop } from './sources.js';
import type { Source } from './sources.js';

export interface Setting extends Place {
  readonly text: string;
  readonly encoding: Source['encoding'];
  /** The key in the file, where it is read under another. */
  readonly typedKey?: string;
}

const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', '\n': '' };

export class Scanner {
  private offset = 0;
  private line = 1;

  constructor(private readonly source: Source) {}

  get place(): Place {
    return { file: this.source.file, line: this.line };
  }

  get atEnd(): boolean {
    return this.offset === this.source.text.length;
  }

  /** Consumes what a sticky pattern matches here. */
  take(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.offset;
    const text = pattern.exec(this.source.text)?.[0];
    this.offset += text?.length ?? 0;
    if (text?.includes('\n')) this.line += text.split('\n').length - 1;
    return text;
  }

  /** Words and quoted strings, which strongSwan joins with one space. */
  value(word: RegExp): Setting {
    const { place } = this;
    const parts: string[] = [];
    for (;;) {
      this.take(/[ \t]+/y);
      const part = this.take(/"/y) ? this.restOfString() : this.take(word);
      if (part === undefined) break;
      parts.push(part);
    }
    return { ...place, text: parts.join(' '), encoding: this.source.encoding };
  }

  /** The pattern of an include, if one stands here. */
  include(): string | undefined {
    if (!this.take(/include[ \t]+(?=[^= \t])/y)) return undefined;
    if (this.take(/"/y)) return this.restOfString();
    return (this.take(/(?:\\["#} ]|[^"#}\s]){1,4096}/y) ?? '').replace(/\\(["#} ])/g, '$1');
  }

  private restOfString(): string {
    const { place } = this;
    for (let text = ''; ;) {
      text += this.take(/[^"\\]*/y);
      if (this.take(/"/y)) return text;
      const escaped = this.take(/\\[^]/y)?.[1];
      if (!escaped) stop(place, 'this quote is never closed', 'close it, or write \\" for a quote');
      text += ESCAPES[escaped] ?? escaped;
    }
  }
}
