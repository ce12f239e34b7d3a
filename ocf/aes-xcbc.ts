// AES-XCBC-MAC (RFC 3566 §4), which OpenSSL lacks, composed from its AES-CBC.
import { createCipheriv } from 'node:crypto';

const BLOCK_BYTES = 16;

export function aesXcbc(key: Uint8Array, message: Uint8Array): Uint8Array {
  const isPadded = message.length === 0 || message.length % BLOCK_BYTES !== 0;
  const chainKey = deriveKey(key, 1);
  const lastBlockKey = deriveKey(key, isPadded ? 3 : 2);

  const blocks = Buffer.alloc(Math.max(1, Math.ceil(message.length / BLOCK_BYTES)) * BLOCK_BYTES);
  blocks.set(message);
  if (isPadded) blocks[message.length] = 0x80;
  const lastBlock = blocks.length - BLOCK_BYTES;
  for (let index = 0; index < BLOCK_BYTES; index++)
    blocks[lastBlock + index] ^= lastBlockKey[index];

  const chain = encryptBlocks(chainKey, blocks);
  const mac = Uint8Array.from(chain.subarray(lastBlock));
  for (const secret of [chainKey, lastBlockKey, blocks, chain]) secret.fill(0);
  return mac;
}

function deriveKey(key: Uint8Array, constant: number): Buffer {
  return encryptBlocks(key, Buffer.alloc(BLOCK_BYTES, constant));
}

function encryptBlocks(key: Uint8Array, blocks: Uint8Array): Buffer {
  return createCipheriv('aes-128-cbc', key, Buffer.alloc(BLOCK_BYTES)).update(blocks);
}

/** AES-XCBC-PRF-128, which takes a key of any length (RFC 4434 §2). */
export function aesXcbcPrf(key: Uint8Array, message: Uint8Array): Uint8Array {
  const fitted = Buffer.alloc(BLOCK_BYTES);
  const short = key.length > BLOCK_BYTES ? aesXcbc(fitted, key) : key;
  fitted.set(short);
  const output = aesXcbc(fitted, message);
  if (short !== key) short.fill(0);
  fitted.fill(0);
  return output;
}
