// Which algorithms go together in a proposal for IKE, ESP or AH, and what is implied.
import { findCipher } from '../../ipsec/algorithms.js';
import type { ProtocolId } from '../../ipsec/ike/message/numbers.js';
import type { Proposal } from '../../ipsec/ike/message/sa-payload.js';
import { findTransform, NONE, TransformType } from '../../ipsec/ike/message/transforms.js';
import type { NamedTransform } from '../../ipsec/ike/message/transforms.js';
import {
  DEFAULT_ESP_PROPOSALS,
  DEFAULT_IKE_PROPOSALS,
  isKeyExchange,
  proposalOf,
} from '../../ipsec/ike/negotiation/proposals.js';
import { Refusal } from '../diagnostic.js';
import type { Advice, Place, Report } from '../diagnostic.js';
import { MAX_IKE_LIST_ITEMS } from '../limits.js';
import { ofType } from '../values/keywords.js';
import type { Keywords } from '../values/keywords.js';

type ProtocolName = keyof typeof ProtocolId;
type Transforms = readonly NamedTransform[];

const { Cipher, Prf, Integrity, Group, Esn } = TransformType;

const DEFAULTS: Readonly<Record<ProtocolName, readonly Proposal[]>> = {
  ike: DEFAULT_IKE_PROPOSALS,
  esp: DEFAULT_ESP_PROPOSALS,
  ah: ['x25519-ecp256-ecp384-ecp521-modp2048-noesn', 'noesn'].map((rest) =>
    proposalOf('ah', `sha256-sha384-sha512-${rest}`),
  ),
};

const NO_ENCRYPTION = /^null$|gmac$/;
const NOT_FOR_IKE = /^(null|aes\d+gmac|sha256_96|md5|none|esn|noesn)$/;

/** Gives the same list to all tunnels that name the same proposals. */
export class ProposalReader {
  private readonly lists = new Map<string, readonly Proposal[] | Refusal>();

  constructor(private readonly report: Report) {}

  read(
    protocol: ProtocolName,
    typed: readonly Keywords[] | undefined,
    place: Place,
  ): readonly Proposal[] {
    if (!typed) return DEFAULTS[protocol];
    const key = `${protocol} ${typed.map((one) => (one === 'default' ? one : spell(one))).join()}`;
    const list = this.lists.get(key) ?? buildList(protocol, typed);
    this.lists.set(key, list);
    if (list instanceof Refusal) return this.report.mistake(place, list) ?? [];
    for (const one of typed) {
      if (one !== 'default') for (const advice of weaknesses(one)) this.report.warn(place, advice);
    }
    return list;
  }
}

export function weaknesses(transforms: Transforms): Advice[] {
  return transforms
    .filter(({ tier }) => tier === 'weak')
    .map(({ keyword }) => ({
      problem: `${keyword} ${NO_ENCRYPTION.test(keyword) ? 'does not encrypt' : 'is weak'}`,
      fix: 'replace it unless the peer has nothing better',
    }));
}

function spell(transforms: Transforms): string {
  return transforms.map(({ keyword }) => keyword).join('-');
}

function buildList(protocol: ProtocolName, typed: readonly Keywords[]): Proposal[] | Refusal {
  const list: Proposal[] = [];
  for (const one of typed) {
    const complete = one === 'default' ? undefined : COMPLETE[protocol](one);
    if (complete instanceof Refusal) return complete;
    list.push(...(complete ? [proposalOf(protocol, spell(complete))] : DEFAULTS[protocol]));
  }
  if (list.length <= MAX_IKE_LIST_ITEMS) return list;
  return new Refusal(`IKE carries at most ${MAX_IKE_LIST_ITEMS} proposals`, 'list fewer');
}

const COMPLETE = { ike: completeIke, esp: completeEsp, ah: completeAh };

function completeIke(typed: Transforms): Transforms | Refusal {
  const unfit = typed.find(({ keyword }) => NOT_FOR_IKE.test(keyword));
  if (unfit) {
    return new Refusal(
      `IKE itself cannot use ${unfit.keyword}`,
      'remove it here; it is for esp or ah',
    );
  }
  const protection = protectionOf(typed);
  if (protection instanceof Refusal) return protection;
  const named = ofType(typed, Prf);
  const implied = ofType(typed, Integrity).flatMap(
    ({ keyword }) => findTransform(`prf${keyword}`) ?? [],
  );
  const prfs = named.length > 0 ? named : implied;
  if (prfs.length === 0)
    return new Refusal(`${spell(typed)} has no PRF`, 'add one, such as -prfsha256');
  if (ofType(typed, Group).length === 0) {
    return new Refusal(
      `${spell(typed)} has no key exchange group`,
      'add one, such as -x25519 or -modp2048',
    );
  }
  return [...protection, ...prfs, ...typed.filter(isKeyExchange)];
}

function completeEsp(typed: Transforms): Transforms | Refusal {
  const protection = protectionOf(typed);
  return protection instanceof Refusal ? protection : completeChild(protection, typed);
}

export function completeAh(typed: Transforms): Transforms | Refusal {
  const integrities = ofType(typed, Integrity);
  if (integrities.length > 0 && ofType(typed, Cipher).length === 0)
    return completeChild(integrities, typed);
  return new Refusal('AH takes an integrity algorithm and no cipher', 'write it like sha256');
}

/** A PRF means nothing to a Child SA, and is passed over as strongSwan does. */
function completeChild(protection: Transforms, typed: Transforms): Transforms | Refusal {
  const exchanges = typed.filter(isKeyExchange);
  const real = exchanges.filter(({ id }) => id !== NONE);
  if (real.length > 0 && ofType(real, Group).length === 0) {
    return new Refusal(
      `${real[0].keyword} only adds to a first key exchange`,
      'add one, such as -x25519',
    );
  }
  const named = ofType(typed, Esn);
  const esn = named.length > 0 ? named : [findTransform('noesn') as NamedTransform];
  return [...protection, ...(real.length > 0 ? exchanges : []), ...esn];
}

/** The ciphers, and the integrity algorithms unless the ciphers need none (RFC 7296 §3.3). */
export function protectionOf(typed: Transforms): Transforms | Refusal {
  const ciphers = ofType(typed, Cipher);
  const integrities = ofType(typed, Integrity);
  const plain = ciphers.filter(({ keyword }) => findCipher(keyword)?.kind === 'plain');
  if (ciphers.length === 0) {
    return new Refusal(`${spell(typed)} has no cipher`, 'put one in front, such as aes256-');
  }
  if (plain.length === 0) return ciphers;
  if (plain.length < ciphers.length) {
    const problem = `${spell(ciphers)} mixes ciphers with and without built-in integrity`;
    return new Refusal(problem, 'make two proposals of it, with a comma between them');
  }
  if (integrities.length > 0) return [...ciphers, ...integrities];
  const problem = `${spell(plain)} alone has no integrity, so anyone could alter the packets`;
  return new Refusal(problem, `write ${spell(plain)}-sha256`);
}
