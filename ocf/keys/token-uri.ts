// The PKCS#11 URI (RFC 7512) of a key or a token. It may hold a PIN, so no message quotes it.

/** Each with its field in the token's CK_TOKEN_INFO. */
export const TOKEN_ATTRIBUTES = {
  token: 'label',
  manufacturer: 'manufacturerID',
  model: 'model',
  serial: 'serialNumber',
} as const;

const PATH_ATTRIBUTES = [...Object.keys(TOKEN_ATTRIBUTES), 'slot-id', 'object', 'id', 'type'];
/** Without `module-path`: a key must not be able to name code to be loaded. */
const QUERY_ATTRIBUTES = ['pin-value', 'pin-source'];

/** Values are bytes, since an `id` seldom is text. */
export type TokenUri = ReadonlyMap<string, Buffer>;

export function parseTokenUri(uri: string): TokenUri {
  const parts = /^pkcs11:([^?]*)(?:\?(.*))?$/.exec(uri);
  if (!parts) throw new Error('a PKCS#11 URI is one line that starts with pkcs11:');
  const entries = [
    ...attributesOf(parts[1].split(';'), PATH_ATTRIBUTES, 'before'),
    ...attributesOf((parts[2] ?? '').split('&'), QUERY_ATTRIBUTES, 'after'),
  ];
  const attributes = new Map(entries);
  if (attributes.size < entries.length) throw new Error('the URI has an attribute twice');
  if (attributes.has('pin-value') && attributes.has('pin-source')) {
    throw new Error('the URI may have pin-value or pin-source, but not both');
  }
  if ((attributes.get('type')?.toString() ?? 'private') !== 'private') {
    throw new Error('the type in the URI must be private');
  }
  return attributes;
}

function attributesOf(pairs: string[], known: string[], side: string): [string, Buffer][] {
  return pairs.filter(Boolean).map((pair) => {
    const name = known.find((each) => pair.startsWith(`${each}=`));
    if (!name) throw new Error(`${side} its ?, the URI may have only ${known.join(', ')}`);
    const value = Buffer.from(pair.slice(name.length + 1)).toString('latin1');
    if (/%(?![\da-f]{2})/i.test(value)) throw new Error('two hex digits must follow % in the URI');
    const decoded = value.replace(/%(..)/g, (_, hex: string) => {
      return String.fromCharCode(parseInt(hex, 16));
    });
    return [name, Buffer.from(decoded, 'latin1')];
  });
}
