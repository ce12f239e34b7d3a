// Text files as editors and shells save them, on any system.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { Refusal } from '../diagnostic.js';
import { KIB } from '../limits.js';

export interface TextFile {
  /** Without a byte-order mark, and with every line end as `\n`. */
  readonly text: string;
  readonly othersCanRead: boolean;
}

export interface RawFile {
  readonly bytes: Buffer;
  readonly othersCanRead: boolean;
}

const CHUNK_BYTES = 16 * KIB;
const READABLE_BY_OTHERS = 0o004;

const FAILURES: Readonly<Record<string, [problem: string, fix: string]>> = {
  ENOENT: ['does not exist', 'create it or correct the path'],
  EACCES: ['may not be read by this user', 'change its owner or mode, or run as its owner'],
  EISDIR: ['is a directory', 'name a file (Docker makes a directory of a missing mount source)'],
};

/** `subject` is what a refusal calls the file. */
export function readTextFile(path: string, maxBytes: number, subject: string): TextFile | Refusal {
  const file = readRawFile(path, maxBytes, subject);
  if (file instanceof Refusal) return file;
  return { text: decodeText(file.bytes), othersCanRead: file.othersCanRead };
}

export function readRawFile(path: string, maxBytes: number, subject: string): RawFile | Refusal {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'r');
    const bytes = readAtMost(descriptor, maxBytes);
    if (!bytes) {
      const problem = `${subject} is larger than ${maxBytes / KIB} KiB`;
      return new Refusal(problem, 'check that it is the right file');
    }
    const stats = fstatSync(descriptor);
    const othersCanRead = stats.isFile() && (stats.mode & READABLE_BY_OTHERS) !== 0;
    return { bytes, othersCanRead };
  } catch (error) {
    // The error's own message holds the path, which may be a misplaced secret.
    const { code = 'unknown error' } = error as NodeJS.ErrnoException;
    const [problem, fix] = FAILURES[code] ?? [`cannot be read (${code})`, 'correct the path'];
    return new Refusal(`${subject} ${problem}`, fix);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/** Counts as it reads, since a pipe or a device has no size to ask for. */
function readAtMost(descriptor: number, maxBytes: number): Buffer | undefined {
  const chunk = Buffer.alloc(CHUNK_BYTES);
  const parts: Buffer[] = [];
  for (let total = 0; total <= maxBytes;) {
    const count = readSync(descriptor, chunk);
    if (count === 0) return Buffer.concat(parts);
    parts.push(Buffer.from(chunk.subarray(0, count)));
    total += count;
  }
  return undefined;
}

/** Without a mark, the zero byte of the first character tells UTF-16 (YAML 1.2 §5.2). */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const encoding = bigEndian ? 'utf-16be' : littleEndian ? 'utf-16le' : 'utf-8';
  return new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
}

export function hasByteOrderMark(bytes: Buffer): boolean {
  return /^(efbbbf|fffe|feff)/.test(bytes.toString('hex', 0, 3));
}
