// Operations as PKCS#11 mechanisms. Data is hashed here, since every token can sign a digest.
import { createHash } from 'node:crypto';
import pkcs11 from 'pkcs11js';
import {
  encode,
  encodeInteger,
  encodeOid,
  HASH_OIDS,
  Tag,
  withoutLeadingZeros,
} from '../../ocf/keys/der.js';
import type { HashName, KeyOperation, KeyOutcome, KeyResult } from '../../ocf/keys/operations.js';
import { codeOf, FIRST_TOKEN, keyOf } from './tokens.js';
import type { Tokens, TokenSession } from './tokens.js';

/** Enough for RSA of 8,192 bits. */
const MAX_RESULT_BYTES = 1024;
const PKCS1_PADDING_BYTES = 11;
const CKZ_DATA_SPECIFIED = 1;

const HASHES = {
  sha1: { hashAlg: pkcs11.CKM_SHA_1, mgf: pkcs11.CKG_MGF1_SHA1 },
  sha256: { hashAlg: pkcs11.CKM_SHA256, mgf: pkcs11.CKG_MGF1_SHA256 },
  sha384: { hashAlg: pkcs11.CKM_SHA384, mgf: pkcs11.CKG_MGF1_SHA384 },
  sha512: { hashAlg: pkcs11.CKM_SHA512, mgf: pkcs11.CKG_MGF1_SHA512 },
};

const BAD_INPUT = [
  pkcs11.CKR_ARGUMENTS_BAD,
  pkcs11.CKR_DATA_INVALID,
  pkcs11.CKR_DATA_LEN_RANGE,
  pkcs11.CKR_MECHANISM_PARAM_INVALID,
];

class BadInput extends Error {}

export function performOnToken(tokens: Tokens, operation: KeyOperation): KeyOutcome {
  const uri = 'key' in operation && 'uri' in operation.key ? operation.key.uri : FIRST_TOKEN;
  const wasOpen = tokens.isOpen(uri);
  try {
    return { status: 'ok', result: resultOf(tokens.open(uri), operation) };
  } catch (error) {
    const message = `PKCS#11: ${(error as Error).message}`;
    if (error instanceof BadInput || BAD_INPUT.includes(codeOf(error))) {
      return { status: 'EINVAL', message };
    }
    tokens.close([uri]);
    // An old session dies with a token that is reset or put back in.
    return wasOpen ? performOnToken(tokens, operation) : { status: 'EIO', message };
  }
}

function resultOf(session: TokenSession, operation: KeyOperation): KeyResult {
  if (operation.kind === 'sign') return { signature: sign(session, operation) };
  if (operation.kind === 'rsa-private') return { data: rsaPrivate(session, operation) };
  const bytes = Buffer.alloc((operation as KeyOperation<'random'>).length);
  if (bytes.length > 0) session.library.C_GenerateRandom(session.handle, bytes);
  return { bytes };
}

const WRONG_KEY_TYPE = 'a key on a token must be RSA or ECDSA';

function sign(session: TokenSession, { scheme, data }: KeyOperation<'sign'>): Buffer {
  if (scheme.algorithm === 'ed25519') throw new BadInput(WRONG_KEY_TYPE);
  const digest = createHash(scheme.hash).update(data).digest();
  switch (scheme.algorithm) {
    case 'rsa-pkcs1':
      return signWith(session, { mechanism: pkcs11.CKM_RSA_PKCS }, digestInfo(scheme.hash, digest));
    case 'rsa-pss': {
      const type = pkcs11.CK_PARAMS_RSA_PSS;
      const parameter = { type, ...HASHES[scheme.hash], saltLen: scheme.saltBytes };
      return signWith(session, { mechanism: pkcs11.CKM_RSA_PKCS_PSS, parameter }, digest);
    }
    case 'ecdsa-raw':
      return signWith(session, { mechanism: pkcs11.CKM_ECDSA }, digest);
    case 'ecdsa': {
      const raw = signWith(session, { mechanism: pkcs11.CKM_ECDSA }, digest);
      const halves = [raw.subarray(0, raw.length / 2), raw.subarray(raw.length / 2)];
      return encode(Tag.Sequence, ...halves.map(encodeInteger));
    }
    case 'dsa':
      throw new BadInput(WRONG_KEY_TYPE);
  }
}

function rsaPrivate(session: TokenSession, { padding, data }: KeyOperation<'rsa-private'>): Buffer {
  checkFits(session, { padding, data });
  if (padding === 'none') return signWith(session, { mechanism: pkcs11.CKM_RSA_X_509 }, data);
  if (padding === 'pkcs1') return signWith(session, { mechanism: pkcs11.CKM_RSA_PKCS }, data);
  const { library, handle } = session;
  const hash = HASHES[padding.slice('oaep-'.length) as HashName];
  const parameter = { type: pkcs11.CK_PARAMS_RSA_OAEP, ...hash, source: CKZ_DATA_SPECIFIED };
  const key = keyOfType(session, pkcs11.CKK_RSA);
  library.C_DecryptInit(handle, { mechanism: pkcs11.CKM_RSA_PKCS_OAEP, parameter }, key);
  try {
    return library.C_Decrypt(handle, Buffer.from(data), Buffer.alloc(MAX_RESULT_BYTES));
  } catch {
    // One message for every cause (RFC 8017 §7.1.2).
    throw new BadInput('the data cannot be decrypted');
  }
}

/** Some libraries abort the process when the data is longer than the modulus. */
function checkFits(
  session: TokenSession,
  { padding, data }: Pick<KeyOperation<'rsa-private'>, 'padding' | 'data'>,
): void {
  const key = keyOfType(session, pkcs11.CKK_RSA);
  const wanted = [{ type: pkcs11.CKA_MODULUS }];
  const [{ value }] = session.library.C_GetAttributeValue(session.handle, key, wanted);
  const modulus = withoutLeadingZeros(value);
  const fits =
    padding === 'pkcs1'
      ? data.length <= modulus.length - PKCS1_PADDING_BYTES
      : data.length === modulus.length && Buffer.compare(data, modulus) < 0;
  if (!fits) throw new BadInput('the data does not fit the modulus');
}

function signWith(session: TokenSession, mechanism: pkcs11.Mechanism, data: Uint8Array): Buffer {
  const { library, handle } = session;
  const type = mechanism.mechanism === pkcs11.CKM_ECDSA ? pkcs11.CKK_EC : pkcs11.CKK_RSA;
  library.C_SignInit(handle, mechanism, keyOfType(session, type));
  return library.C_Sign(handle, Buffer.from(data), Buffer.alloc(MAX_RESULT_BYTES));
}

function keyOfType(session: TokenSession, type: number): Buffer {
  const key = keyOf(session);
  if (key.type === type) return key.handle;
  throw new BadInput(`the key is not an ${type === pkcs11.CKK_EC ? 'ECDSA' : 'RSA'} key`);
}

/** RFC 8017 §9.2. */
function digestInfo(hash: HashName, digest: Buffer): Buffer {
  const algorithm = encode(Tag.Sequence, encodeOid(HASH_OIDS[hash]), encode(Tag.Null));
  return encode(Tag.Sequence, algorithm, encode(Tag.OctetString, digest));
}
