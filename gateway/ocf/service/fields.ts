// Session parameters, key operations and their results cross the socket as lists of named fields.
// A name with a dot, such as `scheme.hash`, is a field of an inner record.
import { invalid } from '../../../ocf/promises.js';

enum FieldType {
  Bytes,
  Text,
  Number,
  Flag,
}

const HEAD_BYTES = 6;
const MAX_FIELDS = 16;
const MAX_TEXT_BYTES = 64;
const NAME = /^([a-z][a-zA-Z\d]{0,31})(?:\.([a-z][a-zA-Z\d]{0,31}))?$/;

type Fields = Record<string, unknown>;

export function encodeNumber(value: number): Buffer {
  if (value >>> 0 !== value) throw invalid('a number must be whole, and from 0 to 2^32 - 1');
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

export function decodeNumber(bytes: Buffer): number {
  if (bytes.length !== 4) throw invalid(`a number has 4 bytes, not ${bytes.length}`);
  return bytes.readUInt32BE();
}

export function encodeFields(record: object, prefix = ''): Uint8Array[] {
  return Object.entries(record).flatMap(([key, value]: [string, unknown]) => {
    const name = prefix + key;
    if (value === undefined) return [];
    if (!NAME.test(name)) throw invalid(`${name} is not the name of a field`);
    if (value instanceof Uint8Array) return field(FieldType.Bytes, name, value);
    if (typeof value === 'string') return field(FieldType.Text, name, Buffer.from(value));
    if (typeof value === 'number') return field(FieldType.Number, name, encodeNumber(value));
    if (typeof value === 'boolean') return field(FieldType.Flag, name, encodeNumber(Number(value)));
    if (typeof value === 'object' && value !== null) return encodeFields(value, `${name}.`);
    throw invalid(`${name} must be bytes, text, a number or a flag`);
  });
}

function field(type: FieldType, name: string, value: Uint8Array): Uint8Array[] {
  return [Uint8Array.of(type, name.length), encodeNumber(value.length), Buffer.from(name), value];
}

/** Only the encoding is checked. Bytes are views of `body`. */
export function decodeFields(body: Buffer): Fields {
  const record: Fields = {};
  const inner = new Map<string, Fields>();
  for (let offset = 0, count = 0; offset < body.length; count++) {
    if (count === MAX_FIELDS) throw invalid(`a request may have at most ${MAX_FIELDS} fields`);
    if (offset + HEAD_BYTES > body.length) throw invalid('a field is cut short');
    const valueStart = offset + HEAD_BYTES + body[offset + 1];
    const end = valueStart + body.readUInt32BE(offset + 2);
    if (end > body.length) throw invalid('a field is cut short');
    const name = NAME.exec(body.toString('latin1', offset + HEAD_BYTES, valueStart));
    if (!name) throw invalid('a field has a malformed name');
    const value = decodeValue(body[offset], body.subarray(valueStart, end));
    const [, first, second] = name;
    if (second) inner.set(first, withField(inner.get(first) ?? {}, second, value));
    else withField(record, first, value);
    offset = end;
  }
  for (const [name, value] of inner) withField(record, name, value);
  return record;
}

function withField(record: Fields, name: string, value: unknown): Fields {
  // `in` also sees the names that every object has, such as toString.
  if (name in record) throw invalid(`the field ${name} is given twice, or is reserved`);
  record[name] = value;
  return record;
}

function decodeValue(type: FieldType, value: Buffer): unknown {
  switch (type) {
    case FieldType.Bytes:
      return value;
    case FieldType.Text:
      if (value.length <= MAX_TEXT_BYTES) return value.toString();
      throw invalid(`a text may have at most ${MAX_TEXT_BYTES} bytes`);
    case FieldType.Number:
      return decodeNumber(value);
    case FieldType.Flag:
      return decodeNumber(value) !== 0;
    default:
      throw invalid('a field has an unknown type');
  }
}
