// The algorithms that IKEv2 negotiates (RFC 7296 §3.3.2), under strongSwan's keywords.
import type { GroupName, HashName } from '../../../ocf/keys/operations.js';
import { CIPHERS, INTEGRITIES } from '../../algorithms.js';
import type { Cipher, Integrity, Tier } from '../../algorithms.js';

export const TransformType = {
  Cipher: 1,
  Prf: 2,
  Integrity: 3,
  Group: 4,
  Esn: 5,
  /** Additional key exchanges 1 to 7 (RFC 9370 §2.2.1). */
  FirstAdditional: 6,
  LastAdditional: 12,
} as const;

/** The id of "no integrity", "no key exchange" and "no extended sequence numbers". */
export const NONE = 0;

/** As on the wire, so it may be one that we do not know. */
export interface Transform {
  readonly type: number;
  readonly id: number;
  readonly keyBits?: number;
}

export interface Prf {
  readonly keyword: string;
  readonly tier: Tier;
  readonly transformId: number;
  /** That of its HMAC. AES-XCBC has none. */
  readonly hash?: HashName;
  readonly outputBytes: number;
}

export interface Group {
  readonly keyword: GroupName;
  readonly tier: Tier;
  readonly transformId: number;
}

export const PRFS: readonly Prf[] = [
  { keyword: 'prfsha256', tier: 'default', transformId: 5, hash: 'sha256', outputBytes: 32 },
  { keyword: 'prfsha384', tier: 'default', transformId: 6, hash: 'sha384', outputBytes: 48 },
  { keyword: 'prfsha512', tier: 'default', transformId: 7, hash: 'sha512', outputBytes: 64 },
  { keyword: 'prfaesxcbc', tier: 'named', transformId: 4, outputBytes: 16 },
  { keyword: 'prfsha1', tier: 'weak', transformId: 2, hash: 'sha1', outputBytes: 20 },
];

export const GROUPS: readonly Group[] = [
  { keyword: 'x25519', tier: 'default', transformId: 31 },
  { keyword: 'ecp256', tier: 'default', transformId: 19 },
  { keyword: 'ecp384', tier: 'default', transformId: 20 },
  { keyword: 'ecp521', tier: 'default', transformId: 21 },
  { keyword: 'modp2048', tier: 'default', transformId: 14 },
  { keyword: 'modp3072', tier: 'named', transformId: 15 },
  { keyword: 'modp4096', tier: 'named', transformId: 16 },
  { keyword: 'modp6144', tier: 'named', transformId: 17 },
  { keyword: 'modp8192', tier: 'named', transformId: 18 },
  { keyword: 'modp2048s256', tier: 'named', transformId: 24 },
  { keyword: 'ecp224bp', tier: 'named', transformId: 27 },
  { keyword: 'ecp256bp', tier: 'named', transformId: 28 },
  { keyword: 'ecp384bp', tier: 'named', transformId: 29 },
  { keyword: 'ecp512bp', tier: 'named', transformId: 30 },
  { keyword: 'x448', tier: 'named', transformId: 32 },
  { keyword: 'mlkem768', tier: 'named', transformId: 36 },
  { keyword: 'mlkem1024', tier: 'named', transformId: 37 },
  { keyword: 'modp1536', tier: 'weak', transformId: 5 },
  { keyword: 'modp1024', tier: 'weak', transformId: 2 },
];

export interface NamedTransform extends Transform {
  readonly keyword: string;
  readonly tier: Tier;
}

function named(
  type: number,
  { keyword, tier, transformId }: Prf | Group | Integrity,
): NamedTransform {
  return { type, id: transformId, keyword, tier };
}

/** Only AES has keys of several sizes, and so the Key Length attribute (RFC 7296 §3.3.5). */
function namedCipher({ keyword, tier, transformId, keyBytes, algorithm }: Cipher): NamedTransform {
  const transform = { type: TransformType.Cipher, id: transformId, keyword, tier };
  return algorithm.startsWith('aes') ? { ...transform, keyBits: keyBytes * 8 } : transform;
}

function exchanges(type: number, prefix: string): NamedTransform[] {
  return [
    ...GROUPS.map((group) => ({ ...named(type, group), keyword: prefix + group.keyword })),
    { type, id: NONE, keyword: `${prefix}none`, tier: 'default' },
  ];
}

/** Every transform that we can use. */
export const TRANSFORMS: readonly NamedTransform[] = [
  ...CIPHERS.map(namedCipher),
  ...INTEGRITIES.map((integrity) => named(TransformType.Integrity, integrity)),
  ...PRFS.map((prf) => named(TransformType.Prf, prf)),
  ...exchanges(TransformType.Group, ''),
  ...[1, 2, 3, 4, 5, 6, 7].flatMap((round) =>
    exchanges(TransformType.FirstAdditional + round - 1, `ke${round}_`),
  ),
  { type: TransformType.Esn, id: NONE, keyword: 'noesn', tier: 'default' },
  { type: TransformType.Esn, id: 1, keyword: 'esn', tier: 'default' },
];

export function findTransform(keyword: string): NamedTransform | undefined {
  return TRANSFORMS.find((transform) => transform.keyword === keyword);
}

export function isSameTransform(a: Transform, b: Transform): boolean {
  return a.type === b.type && a.id === b.id && a.keyBits === b.keyBits;
}

export function isAdditionalExchange(type: number): boolean {
  return type >= TransformType.FirstAdditional && type <= TransformType.LastAdditional;
}

const TYPE_NAMES = ['cipher', 'PRF', 'integrity', 'group', 'ESN'];

export function typeName(type: number): string {
  if (isAdditionalExchange(type)) return 'additional key exchange';
  return TYPE_NAMES[type - 1] ?? `transform type ${type}`;
}

/** Its keyword, or else its number, such as `group#22`. */
export function formatTransform(transform: Transform): string {
  const known = TRANSFORMS.find((each) => isSameTransform(each, transform));
  return known?.keyword ?? `${typeName(transform.type).replaceAll(' ', '_')}#${transform.id}`;
}
