// Secrets: inline, or as `{ file }`, `{ env }`, `{ hex }` or `{ base64 }`.
import { dirname, resolve } from 'node:path';
import { Refusal } from '../diagnostic.js';
import type { Place, Report } from '../diagnostic.js';
import { MAX_SECRET_FILE_BYTES } from '../limits.js';
import { SECRET_SOURCE } from '../schema.js';
import { Section } from '../yaml/section.js';
import { decodeText, hasByteOrderMark, readRawFile } from '../yaml/text-file.js';
import type { RawFile } from '../yaml/text-file.js';
import type { Node } from '../yaml/tree.js';

export type Environment = Readonly<Record<string, string | undefined>>;

export interface Secret {
  /** Text in UTF-8, a file's content, or the bytes that an encoding stood for. */
  readonly bytes: Buffer;
  readonly origin: 'text' | 'file' | 'encoding';
}

type Source = Section<typeof SECRET_SOURCE>;

const SOURCES = SECRET_SOURCE.keyof().options;

/** A path or a variable's name is repeated only if it looks like one and not like a key. */
const FILE_NAME = /^\.{0,2}\/[\w./-]+$|^[\w./-]+\.[a-z]{1,8}$/;
const VARIABLE_NAME = /^[A-Z][A-Z\d_]*$/;
const KEY_LIKE = /[a-z\d]{16}/i;

export class SecretReader {
  private readonly exposedFiles = new Set<string>();

  constructor(
    private readonly env: Environment,
    private readonly report: Report,
  ) {}

  /** A manual key, for which text means hex. */
  readKey(node: Node): Uint8Array | undefined {
    const secret = this.read(node);
    if (!secret || secret.origin === 'encoding') return secret?.bytes;
    const key = decodeHex(decodeText(secret.bytes));
    return key instanceof Refusal ? this.report.mistake(node, key) : key;
  }

  /** A secret that counts byte for byte, but for what an editor adds to a file. */
  readVerbatim(node: Node): Secret | undefined {
    const secret = this.read(node);
    if (secret?.origin !== 'file') return secret;
    const bytes = hasByteOrderMark(secret.bytes)
      ? Buffer.from(decodeText(secret.bytes))
      : secret.bytes;
    const lineEnd = /\r?\n$/.exec(bytes.subarray(-2).toString('latin1'))?.[0] ?? '';
    return { ...secret, bytes: bytes.subarray(0, bytes.length - lineEnd.length) };
  }

  read(node: Node): Secret | undefined {
    if (typeof node.value === 'string') return fromText(this.inline(node, node.value));
    const source = new Section(SECRET_SOURCE, node, this.report);
    const given = SOURCES.filter((kind) => !source.lacks(kind));
    if (node.value instanceof Map && (given.length > 1 || node.value.size === 0)) {
      const fix = `give exactly one of: ${SOURCES.join(', ')}`;
      return this.report.mistake(node, { problem: 'a secret has one source', fix });
    }
    const kind = given.at(0);
    const text = kind && source.get(kind);
    if (!kind || text === undefined) return undefined;
    const secret = this.fetch(source, kind, text);
    return secret instanceof Refusal ? source.mistake(kind, secret) : secret;
  }

  private fetch(source: Source, kind: (typeof SOURCES)[number], text: string): Secret | Refusal {
    switch (kind) {
      case 'file':
        return this.fromFile(source, text);
      case 'env':
        return this.fromEnvironment(text);
      case 'hex':
        return fromEncoding(decodeHex(this.inline(source.node, text)));
      case 'base64':
        return fromEncoding(decodeBase64(this.inline(source.node, text)));
    }
  }

  private inline(node: Node, text: string): string {
    if (node.exposed) this.warnExposed(node, node.file);
    return text;
  }

  private fromFile(source: Source, name: string): Secret | Refusal {
    const path = pathFrom(source.place('file'), name);
    const content = readNamedFile(path, name, MAX_SECRET_FILE_BYTES);
    if (content instanceof Refusal) return content;
    if (content.othersCanRead) this.warnExposed(source.node, path);
    return { bytes: content.bytes, origin: 'file' };
  }

  private fromEnvironment(name: string): Secret | Refusal {
    const value = Object.hasOwn(this.env, name) ? this.env[name] : undefined;
    if (value) return fromText(value);
    const shown = VARIABLE_NAME.test(name) && !KEY_LIKE.test(name) ? name : 'named here';
    const problem = `the environment variable ${shown} is empty or not set`;
    return new Refusal(problem, 'set it for this process (sudo drops variables), or use a file');
  }

  private warnExposed(node: Node, path: string): void {
    if (this.exposedFiles.has(path)) return;
    this.exposedFiles.add(path);
    const problem = `${path} holds a secret, and every user can read it`;
    this.report.warn(node, { problem, fix: 'restrict it with chmod 600' });
  }
}

/** Paths are relative to the file that names them. */
export function pathFrom({ file }: Place, name: string): string {
  return resolve(dirname(file), name);
}

/** `name` is the path as it was typed. */
export function readNamedFile(path: string, name: string, maxBytes: number): RawFile | Refusal {
  const subject = FILE_NAME.test(name) && !KEY_LIKE.test(name) ? path : 'the file named here';
  return readRawFile(path, maxBytes, subject);
}

function fromText(text: string): Secret {
  return { bytes: Buffer.from(text), origin: 'text' };
}

function fromEncoding(bytes: Buffer | Refusal): Secret | Refusal {
  return bytes instanceof Refusal ? bytes : { bytes, origin: 'encoding' };
}

/** Tools print hex with 0x, with colons, in groups or over several lines. */
function decodeHex(text: string): Buffer | Refusal {
  const digits = text.trim().replace(/^0x|[\s:]/gi, '');
  if (/[^\da-f]/i.test(digits)) {
    return new Refusal('this key is not hex', 'use only 0-9 and a-f, with or without 0x in front');
  }
  if (digits.length % 2 === 0) return Buffer.from(digits, 'hex');
  const problem = `this key has an odd number of hex digits (${digits.length})`;
  return new Refusal(problem, 'copy it again, with any leading zero');
}

/** Node skips what it cannot decode, so the bytes must encode back to the same text. */
function decodeBase64(text: string): Buffer | Refusal {
  const digits = text.replace(/\s/g, '').replace(/={1,2}$/, '');
  const bytes = Buffer.from(digits, 'base64');
  if (bytes.toString('base64url') === digits.replaceAll('+', '-').replaceAll('/', '_'))
    return bytes;
  return new Refusal('this is not base64', 'copy it again, whole');
}
