// A configuration that a program has built. It becomes the tree that a file would give.
import type { Report } from '../diagnostic.js';
import { MAX_NESTING } from '../limits.js';
import { isPem } from '../values/scalars.js';
import type { Node, Value } from './tree.js';

/** It has no folder, so paths in it start from the working directory. */
const FILE = 'options';
const TUNNEL_NAME = 'main';
/** The bytes under these keys are a file's content. Under any other they are a secret, byte for byte. */
const PEM_LABELS = new Map([
  ['cert', 'CERTIFICATE'],
  ['ca', 'CERTIFICATE'],
  ['crl', 'X509 CRL'],
]);

/** Without `tunnels` or `include`, the keys that are not among `fileKeys` describe one tunnel. */
export function readObject(given: object, fileKeys: readonly string[], report: Report): Node {
  const nodeOf = (value: unknown, key: string, depth: number): Node => {
    const node = (content: Value): Node => ({ file: FILE, exposed: false, value: content });
    if (value instanceof Uint8Array) {
      const bytes = Buffer.from(value);
      const label = PEM_LABELS.get(key.toLowerCase());
      return node(label ? asPem(bytes, label) : new Map([['hex', node(bytes.toString('hex'))]]));
    }
    if (['string', 'number', 'boolean'].includes(typeof value)) return node(String(value));
    if (typeof value !== 'object' || value === null) return node('');
    if (depth === MAX_NESTING || open.has(value)) {
      const problem = 'this contains itself, or is nested too deep';
      return (
        report.mistake({ file: FILE, at: key }, { problem, fix: 'pass plain data' }) ?? node('')
      );
    }
    open.add(value);
    const entries = Object.entries(value)
      .filter(([, inner]) => inner !== undefined)
      .map(
        ([name, inner]) =>
          [name, nodeOf(inner, Array.isArray(value) ? key : name, depth + 1)] as const,
      );
    open.delete(value);
    return node(Array.isArray(value) ? entries.map(([, inner]) => inner) : new Map(entries));
  };
  const open = new Set<object>();
  return nodeOf(asFile(given, fileKeys), '', 0);
}

/** The tree holds only text, so DER gets the armour of RFC 7468. */
function asPem(bytes: Buffer, label: string): string {
  const text = bytes.toString();
  if (isPem(text)) return text;
  return `-----BEGIN ${label}-----\n${bytes.toString('base64')}\n-----END ${label}-----\n`;
}

function asFile(given: object, fileKeys: readonly string[]): object {
  if ('tunnels' in given || 'include' in given) return given;
  const entries = Object.entries(given);
  const part = (isOfFile: boolean): object =>
    Object.fromEntries(entries.filter(([key]) => fileKeys.includes(key) === isOfFile));
  return { ...part(true), tunnels: { [TUNNEL_NAME]: part(false) } };
}
