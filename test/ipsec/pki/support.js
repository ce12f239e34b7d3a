import { sign } from 'node:crypto';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { OpensslValidator } from '#gateway/pki/openssl-validator.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { filesOf } from '../../support/certificates.js';

export const OCTETS = Buffer.from('the signed octets');
export const PKI = { validator: new OpensslValidator() };

/** The same for a chain alone. */
export function judgeChain(credentials, chain, services = PKI, epochMs = Date.now()) {
  return {
    code: 'ok',
    ...credentials.verifyChain(
      chain.map(({ der }) => der),
      epochMs,
      services,
    ),
  };
}

export function load(own, ca, crl = [], crlPolicy = {}) {
  return loadCertificateCredentials({ ...filesOf(own, { ca, crl }), crlPolicy });
}

/** What a peer with a P-256 key sends, signed without our code. */
export function claimOf(peer, identity = `O=Test, CN=${peer.name}`) {
  return {
    identity: parseIdentity(identity),
    certificates: peer.chain.map(({ der }) => der),
    auth: {
      method: 9,
      data: sign('sha256', OCTETS, { key: peer.key, dsaEncoding: 'ieee-p1363' }),
    },
    signedOctets: OCTETS,
  };
}

/** Does as IKE does. Gives a rejection, or the code `ok`. */
export function judge(credentials, claim, epochMs = Date.now()) {
  const verdict = credentials.verify(claim, epochMs, PKI);
  if ('code' in verdict) return verdict;
  const fails = ({ operation }) => !performKeyOperation(operation).result?.isValid;
  return verdict.signatures.find(fails)?.ifInvalid ?? { code: 'ok', ...verdict };
}
