// The exact overhead of each SA, and from it the MTU at each place in a bundle.
import type { Cipher } from '../algorithms.js';
import { familyOf } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../ip/header.js';
import type { ChildParams, SaParams } from '../keying.js';

export const ESP_HEADER_BYTES = 8;
export const ESP_TRAILER_BYTES = 2;
export const AH_FIXED_BYTES = 12;

/** No ICMP error lowers a path below this (RFC 791 §3.1, RFC 8200 §5). */
export const MINIMUM_PATH_MTU = { 4: 576, 6: 1280 } as const;

export function icvBytesOf(params: SaParams): number {
  if (params.protocol === 'ipcomp') return 0;
  if (params.protocol === 'esp' && params.cipher.kind !== 'plain') return params.cipher.icvBytes;
  return params.auth?.integrity.icvBytes ?? 0;
}

/** The trailer ends on a block, and at least on a 32-bit word (RFC 4303 §2.4). */
export function padAlignmentOf(cipher: Cipher): number {
  return Math.max(4, cipher.blockBytes);
}

/** AH is padded to 4 bytes over IPv4 and to 8 over IPv6 (RFC 4302 §2.6). */
export function ahHeaderBytes(icvBytes: number, family: Family): number {
  const alignment = family === 4 ? 4 : 8;
  return Math.ceil((AH_FIXED_BYTES + icvBytes) / alignment) * alignment;
}

/** What an SA adds to a payload. It holds no keys, so a child may keep it. */
export interface Overhead {
  readonly outsideBytes: number;
  readonly alignment: number;
  readonly trailerBytes: number;
}

export function overheadOf(params: SaParams, family: Family): Overhead {
  if (params.protocol === 'esp') {
    const outsideBytes = ESP_HEADER_BYTES + params.cipher.ivBytes + icvBytesOf(params);
    return {
      outsideBytes,
      alignment: padAlignmentOf(params.cipher),
      trailerBytes: ESP_TRAILER_BYTES,
    };
  }
  // IPComp never adds to a packet (RFC 3173 §2.2).
  const outsideBytes = params.protocol === 'ah' ? ahHeaderBytes(icvBytesOf(params), family) : 0;
  return { outsideBytes, alignment: 1, trailerBytes: 0 };
}

/** The largest payload that an SA turns into at most `room` bytes. */
export function payloadRoom(room: number, overhead: Overhead): number {
  const { outsideBytes, alignment, trailerBytes } = overhead;
  return Math.floor((room - outsideBytes) / alignment) * alignment - trailerBytes;
}

/** The largest inner packet that a child would carry over a path. */
export function innerMtu(
  pathMtu: number,
  { mode, path, outbound }: Pick<ChildParams, 'mode' | 'path' | 'outbound'>,
): number {
  const family = familyOf(path.remote);
  const headerBytes = IP_HEADER_BYTES[family];
  const room = pathMtu - headerBytes - (path.udp ? UDP_HEADER_BYTES : 0);
  const payload = outbound
    .map((params) => overheadOf(params, family))
    .reduceRight(payloadRoom, room);
  return mode === 'tunnel' ? payload : payload + headerBytes;
}
