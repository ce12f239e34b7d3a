// An operation is checked once, here, so that a producer may trust its shape.
import { bytesIn, copyBytesIn } from '../key-bytes.js';
import { GROUP_NAMES, HASH_NAMES, MAX_KEY_OPERATION_BYTES } from './operations.js';
import type { KeyKind, KeyOperation } from './operations.js';

/** Gives a good value back, and throws on a bad one without quoting it. */
type Reader = (value: unknown, name: string) => unknown;

const MAX_URI_LENGTH = 4096;

const bytes: Reader = (value, name) => {
  const isGood = value instanceof Uint8Array && value.length <= MAX_KEY_OPERATION_BYTES;
  return isGood ? value : refuse(name, `at most ${MAX_KEY_OPERATION_BYTES} bytes`);
};

const count: Reader = (value, name) => {
  const isWhole = typeof value === 'number' && Number.isInteger(value) && value >= 0;
  if (isWhole && value <= MAX_KEY_OPERATION_BYTES) return value;
  return refuse(name, `a whole number from 0 to ${MAX_KEY_OPERATION_BYTES}`);
};

const uri: Reader = (value, name) =>
  typeof value === 'string' && value.length <= MAX_URI_LENGTH ? value : refuse(name, 'a URI');

const key: Reader = (value, name) =>
  record(fieldOf(value, 'uri') ? { uri } : { pkcs8: bytes })(value, name);

const scheme: Reader = (value, name) => {
  const algorithm = oneOf(['rsa-pkcs1', 'rsa-pss', 'ecdsa', 'ecdsa-raw', 'dsa', 'ed25519']);
  if (fieldOf(value, 'algorithm') === 'ed25519') return record({ algorithm })(value, name);
  const fields = { algorithm, hash: oneOf(HASH_NAMES) };
  const isPss = fieldOf(value, 'algorithm') === 'rsa-pss';
  return record(isPss ? { ...fields, saltBytes: count } : fields)(value, name);
};

const group = oneOf(GROUP_NAMES);
const padding = oneOf(['none', 'pkcs1', ...HASH_NAMES.map((hash) => `oaep-${hash}`)]);

const FIELDS: Record<KeyKind, Record<string, Reader>> = {
  'exchange-start': { group },
  'exchange-answer': { group, peerValue: bytes },
  'exchange-finish': { group, secret: bytes, peerValue: bytes },
  sign: { key, scheme, data: bytes },
  verify: { publicKey: bytes, scheme, data: bytes, signature: bytes },
  'mod-exp': { base: bytes, exponent: bytes, modulus: bytes },
  'mod-exp-crt': { base: bytes, p: bytes, q: bytes, dp: bytes, dq: bytes, qInverse: bytes },
  'rsa-private': { key, padding, data: bytes },
  'rsa-public': { publicKey: bytes, padding, data: bytes },
  random: { length: count },
};
const kind = oneOf(Object.keys(FIELDS));

/** Copies the fields that its kind has. Throws a sentence if one is missing or wrong. */
export function checkedCopyOf(operation: unknown): KeyOperation {
  const fields = FIELDS[kind(fieldOf(operation, 'kind'), 'kind') as KeyKind];
  const checked = record({ kind, ...fields })(operation, '') as KeyOperation;
  // Copying comes last, so that a refusal leaves no key to wipe.
  if (sizeOf(checked) <= MAX_KEY_OPERATION_BYTES) return copyBytesIn(checked);
  return refuse('an operation', `at most ${MAX_KEY_OPERATION_BYTES} bytes in all`);
}

/** The bytes that it carries or asks for. */
export function sizeOf(operation: KeyOperation): number {
  const asked = operation.kind === 'random' ? operation.length : 0;
  return bytesIn(operation).reduce((sum, { length }) => sum + length, asked);
}

function record(fields: Record<string, Reader>): Reader {
  return (value, name) =>
    Object.fromEntries(
      Object.entries(fields).map(([field, read]) => [
        field,
        read(fieldOf(value, field), name ? `${name}.${field}` : field),
      ]),
    );
}

function oneOf(words: readonly string[]): Reader {
  return (value, name) =>
    words.includes(value as string) ? value : refuse(name, `one of ${words.join(', ')}`);
}

function fieldOf(value: unknown, name: string): unknown {
  return (value as Record<string, unknown> | null | undefined)?.[name];
}

function refuse(name: string, expected: string): never {
  throw new Error(`${name} must be ${expected}`);
}
