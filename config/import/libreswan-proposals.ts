// Libreswan's proposals, such as `aes256-sha2_256+sha2_512;dh14`, in strongSwan's keywords.

interface Typed {
  readonly ike?: string;
  readonly child?: string;
  readonly protocol: 'esp' | 'ah';
  readonly pfs: boolean;
  readonly esn?: string;
}

interface Algorithms {
  readonly ciphers: string[];
  readonly hashes: string[];
  readonly groups: string[];
  /** Further key exchanges, and unknown words, which are refused by name later. */
  readonly others: string[];
}

// What it offers where a proposal, or a part of one, is left out (ike_info.c, esp_info.c).
const DEFAULT_CIPHERS = 'aes_gcm256+aes_gcm128+chacha20_poly1305,aes256+aes128';
const DEFAULT_HASHES = ['sha512', 'sha256'];
// prettier-ignore
const DEFAULT_GROUPS = [
  'ecp256', 'ecp384', 'ecp521', 'x25519', 'modp4096', 'modp3072', 'modp2048', 'modp8192',
];

// prettier-ignore
const GROUP_NUMBERS = new Map(Object.entries({
  dh0: 'none', dh2: 'modp1024', dh5: 'modp1536', dh14: 'modp2048', dh15: 'modp3072',
  dh16: 'modp4096', dh17: 'modp6144', dh18: 'modp8192', dh19: 'ecp256', dh20: 'ecp384',
  dh21: 'ecp521', dh22: 'modp1024s160', dh23: 'modp2048s224', dh24: 'modp2048s256', dh31: 'x25519',
}));
const ICV_BYTES: Record<string, string> = { a: '8', b: '12', c: '16' };
const ESN: Record<string, string[] | undefined> = { yes: ['esn'], either: ['esn', 'noesn'] };

const AES = /^(?:null_auth_)?aes_?(cbc|ctr|gcm|ccm|gmac)?(?:_(8|12|16|a|b|c))?_?(128|192|256)?$/;
const HASH = /^(?:hmac_)?(md5|sha1?|sha2|sha(?:2_)?(?:256|384|512))(?:_(?:96|128|192|256))?$/;
const TYPE = /^(?:ke|encrypt|addke(\d))=/;
const AEAD = /gcm|ccm|gmac|chacha/;

/** Two lists as in strongSwan's ipsec.conf, each ending in `!`: Libreswan adds no defaults. */
export function libreswanProposals(typed: Typed): { ike: string; child: string } {
  const { protocol, pfs } = typed;
  const ike = parseList(typed.ike || DEFAULT_CIPHERS);
  const ikeGroups = ({ groups }: Algorithms): string[] => orElse(groups, DEFAULT_GROUPS);
  // With PFS and no group named, a child takes that of the IKE SA.
  const inherited = [...new Set(ike.flatMap(ikeGroups))];
  const esn = Object.hasOwn(ESN, typed.esn ?? '') ? ESN[typed.esn ?? ''] : undefined;
  const child = parseList(typed.child || (protocol === 'ah' ? 'sha2_512+sha2' : DEFAULT_CIPHERS));
  const isAead = ({ ciphers }: Algorithms): boolean => ciphers.some((one) => AEAD.test(one));
  const spell = (words: string[][]): string => `${words.map((one) => one.join('-')).join()}!`;
  return {
    ike: spell(
      ike.map((one) => [
        ...one.ciphers,
        ...orElse(one.hashes, DEFAULT_HASHES).map((hash) => (isAead(one) ? `prf${hash}` : hash)),
        ...ikeGroups(one),
        ...one.others,
      ]),
    ),
    child: spell(
      child.map((one) => [
        ...one.ciphers,
        ...(isAead(one) ? [] : orElse(one.hashes, DEFAULT_HASHES)),
        ...(pfs ? orElse(one.groups, inherited) : []),
        ...(esn ?? []),
        ...one.others,
      ]),
    ),
  };
}

function orElse(words: string[], defaults: string[]): string[] {
  return words.length > 0 ? words : defaults;
}

function parseList(text: string): Algorithms[] {
  const proposals = text.toLowerCase().split(',');
  return proposals.filter((one) => one.trim()).map(parseProposal);
}

function parseProposal(text: string): Algorithms {
  const found: Algorithms = { ciphers: [], hashes: [], groups: [], others: [] };
  // A key size may follow its cipher as a word of its own.
  for (const part of text.replace(/-(?=\d{3}\b)/g, '_').split(';')) {
    const [type = '', round] = TYPE.exec(part) ?? [];
    for (const word of part.slice(type.length).match(/[^-+\s]+/g) ?? []) {
      // After such a cipher, these say that it needs no integrity algorithm.
      const isAead = found.ciphers.some((one) => AEAD.test(one));
      if (isAead && !round && /^(null|none)$/.test(word)) continue;
      const [kind, keywords] = translate(word);
      if (round) found.others.push(...keywords.map((keyword) => `ke${round}_${keyword}`));
      else found[kind].push(...keywords);
    }
  }
  return found;
}

function translate(word: string): [keyof Algorithms, string[]] {
  const aes = AES.exec(word);
  if (aes) {
    const [, mode = 'cbc', icv = '16', bits] = aes;
    const suffix = mode === 'cbc' ? '' : /cm$/.test(mode) ? mode + (ICV_BYTES[icv] ?? icv) : mode;
    return ['ciphers', (bits ? [bits] : ['256', '128']).map((size) => `aes${size}${suffix}`)];
  }
  if (/^(3des|camellia|chacha20|null$)/.test(word))
    return ['ciphers', [word.replace(/_(cbc)?/, '')]];
  const hash = HASH.exec(word)?.[1];
  if (hash) return ['hashes', [{ sha: 'sha1', sha2: 'sha256' }[hash] ?? hash.replace('2_', '')]];
  const mac = /^aes(?:128)?_(xcbc|cmac)(?:_96)?$/.exec(word)?.[1];
  if (mac) return ['hashes', [`aes${mac}`]];
  const group = GROUP_NUMBERS.get(word) ?? /^(modp|ecp|curve|ml_?kem|none$).*/.exec(word)?.[0];
  return group ? ['groups', [group.replaceAll('_', '')]] : ['others', [word]];
}
