// The algorithms of a tunnel with manual keys, where nothing is negotiated.
import { findCipher, findIntegrity } from '../../ipsec/algorithms.js';
import type { Cipher, Integrity } from '../../ipsec/algorithms.js';
import { NONE, TransformType } from '../../ipsec/ike/message/transforms.js';
import type { NamedTransform } from '../../ipsec/ike/message/transforms.js';
import { isKeyExchange } from '../../ipsec/ike/negotiation/proposals.js';
import { Refusal } from '../diagnostic.js';
import { ofType } from '../values/keywords.js';
import type { Keywords } from '../values/keywords.js';
import { completeAh, protectionOf } from './proposal.js';

export interface Algorithms {
  /** Absent for AH. */
  readonly cipher?: Cipher;
  /** Absent with a combined cipher. */
  readonly integrity?: Integrity;
  readonly esn: boolean;
  readonly named: readonly NamedTransform[];
}

export function chooseAlgorithms(
  protocol: 'esp' | 'ah',
  proposals: readonly Keywords[],
): Algorithms | Refusal {
  const [named] = proposals;
  if (named === 'default' || proposals.length > 1) {
    const problem = 'with manual keys nothing is negotiated, so there is no choice of proposals';
    return new Refusal(problem, 'name the one that the peer uses');
  }
  const negotiated = named.find(
    (one) => one.type === TransformType.Prf || (isKeyExchange(one) && one.id !== NONE),
  );
  if (negotiated) return new Refusal(`${negotiated.keyword} needs IKE`, 'remove it');
  const { Cipher, Integrity, Esn } = TransformType;
  const lists = [Cipher, Integrity, Esn].map((type) => ofType(named, type));
  if (lists.some((list) => list.length > 1)) {
    const problem = 'manual keys take exactly one cipher, integrity algorithm and choice of ESN';
    return new Refusal(problem, 'name only what the peer uses');
  }
  const complete = protocol === 'esp' ? protectionOf(named) : completeAh(named);
  if (complete instanceof Refusal) return complete;
  const [cipherName, integrityName, esn] = lists.map((list) => list.at(0)?.keyword ?? '');
  const [cipher, integrity] = [findCipher(cipherName), findIntegrity(integrityName)];
  if (cipher && cipher.kind !== 'plain' && integrity) {
    return new Refusal(`${cipherName} has integrity built in`, `remove -${integrityName}`);
  }
  return { cipher, integrity, esn: esn === 'esn', named };
}

/** CBC, since RFC 8221 §3 allows manual keys no counter mode. The key chooses the size. */
export function defaultAlgorithms(key?: Uint8Array): Algorithms {
  const bits = key?.length === 24 || key?.length === 32 ? key.length * 8 : 128;
  return {
    cipher: findCipher(`aes${bits}`),
    integrity: findIntegrity('sha256'),
    esn: false,
    named: [],
  };
}

export function formatAlgorithms({ cipher, integrity }: Algorithms): string {
  return [cipher, integrity].flatMap((one) => one?.keyword ?? []).join('-');
}

/** Only counter modes have a salt. */
export function isCounterMode(cipher?: Cipher): cipher is Cipher {
  return cipher !== undefined && cipher.saltBytes > 0;
}
