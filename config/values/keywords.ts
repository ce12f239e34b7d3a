// A proposal as it is typed, in strongSwan's keywords: `aes256gcm16-prfsha384-x25519`.
import { findTransform, GROUPS, TRANSFORMS } from '../../ipsec/ike/message/transforms.js';
import type { NamedTransform } from '../../ipsec/ike/message/transforms.js';
import { nearest, Refusal } from '../diagnostic.js';

/** Known algorithms without repeats. Whether they fit together depends on their use. */
export type Keywords = readonly NamedTransform[] | 'default';

/** Applied in order: AES is 128 bits unless sized, and an ICV is 16 bytes, or is given in bits. */
const ALIASES: readonly (readonly [RegExp, string])[] = [
  [/^aes(?=$|gcm|ccm|ctr|gmac)/, 'aes128'],
  [/(gcm|ccm)(128)?$/, '$116'],
  [/(gcm|ccm)96$/, '$112'],
  [/(gcm|ccm)64$/, '$18'],
  [/sha2_/, 'sha'],
  [/^sha$/, 'sha1'],
  [/curve(25519|448)$/, 'x$1'],
  [/modpnone$/, 'none'],
];

const KEY_EXCHANGE = /^(ke\d_)?(modp|ecp|curve|x|mlkem)\d+\w*$/;

export function parseKeywords(typed: string): Keywords | Refusal {
  // ipsec.conf ends a list with "!" to offer nothing else, as we always do.
  const text = typed.toLowerCase().replace(/!$/, '');
  if (text === 'default') return text;
  const transforms = new Set<NamedTransform>();
  for (const part of text.split('-')) {
    const word = ALIASES.reduce((word, [from, to]) => word.replace(from, to), part.trim());
    const transform = findTransform(word);
    if (!transform) return refuseWord(word);
    transforms.add(transform);
  }
  return [...transforms];
}

export function ofType(transforms: readonly NamedTransform[], type: number): NamedTransform[] {
  return transforms.filter((transform) => transform.type === type);
}

function refuseWord(word: string): Refusal {
  if (KEY_EXCHANGE.test(word)) {
    const groups = GROUPS.filter(({ tier }) => tier !== 'weak').map(({ keyword }) => keyword);
    return new Refusal('this names an unknown group', `use one of: ${groups.join(', ')}`);
  }
  const guess = nearest(
    word,
    TRANSFORMS.map(({ keyword }) => keyword),
  );
  const fix = guess ? `did you mean ${guess}?` : 'write it like aes128-sha256 or aes256gcm16';
  return new Refusal('this names an unknown algorithm', fix);
}
