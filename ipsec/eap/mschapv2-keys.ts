// What MS-CHAPv2 computes from a password: both proofs (RFC 2759 §8), and the key (RFC 3079 §3.4).
import { createCipheriv, createHash } from 'node:crypto';
import { md4 } from 'js-md4';
import { MSK_BYTES } from './packet.js';

export const CHALLENGE_BYTES = 16;
export const NT_HASH_BYTES = 16;
export const NT_RESPONSE_BYTES = 24;
const START_KEY_BYTES = 16;

const SIGNING_MAGIC = 'Magic server to client signing constant';
const ITERATION_MAGIC = 'Pad to make it do more than one iteration';
const MASTER_KEY_MAGIC = 'This is the MPPE Master Key';
const START_KEY_MAGICS = [
  'On the client side, this is the send key; on the server side, it is the receive key.',
  'On the client side, this is the receive key; on the server side, it is the send key.',
];
const SHS_PADS = [Buffer.alloc(40, 0), Buffer.alloc(40, 0xf2)];

export interface Challenges {
  readonly authenticator: Uint8Array;
  readonly peer: Uint8Array;
  /** The Name field of the response, with any domain. */
  readonly name: Uint8Array;
}

export interface Proofs {
  readonly ntResponse: Buffer;
  readonly authenticatorResponse: Buffer;
  /** The server's receive key, its send key, and zeros. */
  readonly msk: Buffer;
}

export function ntPasswordHash(password: string): Uint8Array {
  return new Uint8Array(md4.arrayBuffer(Buffer.from(password, 'utf16le')));
}

export function proofsOf(ntHash: Uint8Array, { authenticator, peer, name }: Challenges): Proofs {
  const userName = name.subarray(name.indexOf('\\'.charCodeAt(0)) + 1);
  const challenge = sha1(peer, authenticator, userName).subarray(0, 8);
  const padded = Buffer.concat([ntHash], 21);
  const ntResponse = Buffer.concat(
    [0, 7, 14].map((start) => desEncrypt(challenge, padded.subarray(start, start + 7))),
  );
  const hashHash = new Uint8Array(md4.arrayBuffer(ntHash));
  const digest = sha1(hashHash, ntResponse, SIGNING_MAGIC);
  const masterKey = sha1(hashHash, ntResponse, MASTER_KEY_MAGIC).subarray(0, START_KEY_BYTES);
  const startKeys = START_KEY_MAGICS.map((magic) =>
    sha1(masterKey, SHS_PADS[0], magic, SHS_PADS[1]).subarray(0, START_KEY_BYTES),
  );
  const msk = Buffer.concat(startKeys, MSK_BYTES);
  for (const secret of [padded, hashHash, masterKey, ...startKeys]) secret.fill(0);
  return { ntResponse, authenticatorResponse: sha1(digest, challenge, ITERATION_MAGIC), msk };
}

/** OpenSSL 3 has retired single DES, which is 3DES with three equal keys. */
function desEncrypt(block: Uint8Array, key56: Uint8Array): Buffer {
  // Seven bits to a byte. DES ignores the eighth.
  const key = Uint8Array.from(
    { length: 8 },
    (_, index) => ((key56[index - 1] ?? 0) << (8 - index)) | ((key56[index] ?? 0) >> index),
  );
  const cipher = createCipheriv('des-ede3-ecb', Buffer.concat([key, key, key]), null);
  return cipher.setAutoPadding(false).update(block);
}

function sha1(...parts: (Uint8Array | string)[]): Buffer {
  return parts.reduce((hash, part) => hash.update(part), createHash('sha1')).digest();
}
