// The files of one import: reading them, following their includes, and what they may cost.
import { isUtf8 } from 'node:buffer';
import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { ConfigError, Refusal } from '../diagnostic.js';
import type { Place } from '../diagnostic.js';
import { MAX_FILE_BYTES, MAX_INCLUDED_PATHS } from '../limits.js';
import { expandGlob, hasWildcard } from '../yaml/glob.js';
import { decodeText, hasByteOrderMark, readRawFile } from '../yaml/text-file.js';
import type { Findings } from './findings.js';

export interface Source {
  readonly file: string;
  readonly text: string;
  /** Gives back a secret's bytes, which strongSwan takes as they are. */
  readonly encoding: 'utf8' | 'latin1';
}

/** As in strongSwan. */
const MAX_INCLUDE_DEPTH = 10;
const MAX_STEPS = 2_000_000;
const TOO_MANY_SETTINGS = `with inheritance, there are over ${MAX_STEPS} settings`;
const MAX_STARS_WITH_CLASS = 3;
const CHARACTER_CLASS = /\[[!^]?[\w.-]{1,64}\]/g;

/** For a fault after which the meaning of the rest is unknown. */
export function stop({ file, line }: Place, problem: string, fix: string): never {
  throw new ConfigError([{ file, line, problem, fix }]);
}

export class Sources {
  private readonly open: string[] = [];
  private bytesLeft = MAX_FILE_BYTES;
  private pathsLeft = MAX_INCLUDED_PATHS;
  private stepsLeft = MAX_STEPS;

  constructor(private readonly findings: Findings) {}

  read(file: string, parse: (source: Source) => void, from: Place = { file }): void {
    const raw = readRawFile(file, MAX_FILE_BYTES, from.line ? 'an included file' : 'the file');
    if (raw instanceof Refusal) stop(from, raw.problem, raw.fix);
    this.bytesLeft -= raw.bytes.length;
    if (this.bytesLeft < 0) stop(from, 'the files hold over 16 MiB together', 'import fewer');
    const identity = this.identify(file);
    if (this.open.includes(identity)) stop(from, 'this include leads back to itself', 'remove it');
    if (this.open.length > MAX_INCLUDE_DEPTH) {
      stop(from, `includes are nested over ${MAX_INCLUDE_DEPTH} deep`, 'flatten them');
    }
    this.open.push(identity);
    parse({ file, ...decode(raw.bytes) });
    this.open.pop();
  }

  include(pattern: string, from: Place, parse: (source: Source) => void): void {
    const files = expand(dirname(from.file), pattern);
    if (files instanceof Refusal) stop(from, files.problem, files.fix);
    this.pathsLeft -= Math.max(1, files.length);
    if (this.pathsLeft < 0) stop(from, `over ${MAX_INCLUDED_PATHS} includes`, 'import fewer');
    if (files.length === 0) {
      const verdict = hasWildcard(pattern) ? 'warn' : 'lose';
      this.findings[verdict](from, 'this include matches no file', 'copy its files, or remove it');
    }
    for (const file of files) this.read(file, parse, from);
  }

  /** Inheritance multiplies a file's size, so work that grows with it is counted. */
  spend(steps: number, place: Place, problem = TOO_MANY_SETTINGS): void {
    this.stepsLeft -= steps;
    if (this.stepsLeft >= 0) return;
    stop(place, problem, 'import it in parts');
  }

  /** A pipe has no real path. */
  private identify(file: string): string {
    try {
      return realpathSync(file);
    } catch {
      return resolve(file);
    }
  }
}

function decode(bytes: Buffer): Omit<Source, 'file'> {
  if (isUtf8(bytes) || hasByteOrderMark(bytes) || bytes.subarray(0, 2).includes(0)) {
    return { text: decodeText(bytes), encoding: 'utf8' };
  }
  return { text: bytes.toString('latin1').replace(/\r\n?/g, '\n'), encoding: 'latin1' };
}

/** Adds classes such as `[0-9]` to the wildcards of our own includes. */
function expand(directory: string, pattern: string): string[] | Refusal {
  const loose = pattern.replace(CHARACTER_CLASS, '?');
  const files = expandGlob(directory, loose, MAX_INCLUDED_PATHS);
  if (files instanceof Refusal || loose === pattern) return files;
  const refusal = new Refusal('this pattern is not understood', 'use only * and ?');
  if (pattern.split('*').length > MAX_STARS_WITH_CLASS + 1) return refusal;
  const source = pattern.replace(/^(\.{0,2}\/)+/, '').replace(/\[[^[\]]+\]|\W/g, (part) => {
    if (part.length > 1) return part.replace('!', '^');
    return part === '*' ? '[^/]*' : part === '?' ? '[^/]' : `\\${part}`;
  });
  try {
    const exact = new RegExp(`(^|/)${source}$`);
    return files.filter((file) => exact.test(file));
  } catch {
    return refusal;
  }
}
