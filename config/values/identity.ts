// The identities of the two ends, as `local_id` and `remote_id` give them.
import { addressIdentity, IDENTITY_TYPES, parseIdentity } from '../../ipsec/pki/identity.js';
import type { Identity } from '../../ipsec/pki/identity.js';
import { parseIdentityOrPattern } from '../../ipsec/pki/identity-pattern.js';
import type { RemoteId } from '../../ipsec/pki/identity-pattern.js';
import { Refusal } from '../diagnostic.js';
import type { TunnelBasics } from '../model.js';
import { isAny } from './addresses.js';

const EXAMPLES = 'write it like vpn.example.com, 192.0.2.1, keyid:branch7 or "O=Example, CN=hq"';

export function parseLocalId(text: string): Identity | Refusal {
  if (isAny(text)) return new Refusal('this end must say who it is', 'name it, or remove this');
  return refusingErrors(parseIdentity, text);
}

export function parseRemoteId(text: string): RemoteId | Refusal {
  return isAny(text) ? 'any' : refusingErrors(parseIdentityOrPattern, text);
}

function refusingErrors<Value>(parse: (text: string) => Value, text: string): Value | Refusal {
  try {
    return parse(text);
  } catch (error) {
    const [problem, fix = EXAMPLES] = (error as Error).message.split('; ');
    return new Refusal(problem, fix);
  }
}

/** The dot that ends an absolute name is no part of an identity (RFC 7296 §3.5). */
export function defaultRemoteId({ remote, remoteKind }: TunnelBasics): Identity {
  if (remoteKind === 'address') return addressIdentity(remote);
  return { type: IDENTITY_TYPES.fqdn, data: Buffer.from(remote.replace(/\.$/, '')) };
}
