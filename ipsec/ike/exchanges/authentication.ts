// Proving who we are, and checking who the peer is (RFC 7296 §2.15).
import { timingSafeEqual } from 'node:crypto';
import { addressIdentity, identityKey } from '../../identity.js';
import type { Identity } from '../../identity.js';
import type {
  CertificateCredentials,
  Claim,
  Credentials,
  Proof,
  Verification,
} from '../../pki/credentials.js';
import type { IkeConnection } from '../connections/connection.js';
import { PayloadType } from '../message/numbers.js';
import {
  certificatePayload,
  identityPayload,
  parseIdentityPayload,
  parseProof,
  proofPayload,
  readCertificates,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { quote, rejected, wrongIdentity } from '../negotiation/failures.js';
import { OTHER_ROLE, prf } from '../negotiation/keys.js';
import type { Role } from '../negotiation/keys.js';
import type { Link } from '../sa/path.js';
import type { Task } from '../sa/task.js';
import type { ConnectionSettings } from '../settings.js';
import type { Authenticated, Handshake } from './handshake.js';

const SHARED_KEY_METHOD = 2;
const KEY_PAD = Buffer.from('Key Pad for IKEv2');
const ID_PAYLOADS = { initiator: PayloadType.IDi, responder: PayloadType.IDr } as const;

export function ownIdentity({ localId, credentials }: ConnectionSettings, link: Link): Identity {
  return (
    localId ??
    (credentials.kind === 'certificate' ? credentials.subject : addressIdentity(link.local.address))
  );
}

export function readIdentity(payloads: Payloads, of: Role): Identity {
  return parseIdentityPayload(payloads.require(ID_PAYLOADS[of]));
}

/** Our ID and certificates, and our AUTH payload. */
export function* prove(
  handshake: Handshake,
  { settings, host }: IkeConnection,
): Task<{ claim: Payload[]; proof: Payload }> {
  const { role, link, context } = handshake.sa;
  const { credentials } = settings;
  const id = identityPayload(
    ID_PAYLOADS[role],
    asCertified(ownIdentity(settings, link), credentials),
  );
  const octets = handshake.signedOctets(role, id.body);
  if (credentials.kind === 'psk') {
    if (link.isLocalBehindNat && settings.localId === undefined && context.mayLogStranger()) {
      host.log(
        'warn',
        `we are behind a NAT, and our identity defaults to the private address ${link.local.address}; if the peer expects the public one, set local_id`,
      );
    }
    const data = sharedKeyProof(handshake, credentials.secret, octets);
    return { claim: [id], proof: proofPayload({ method: SHARED_KEY_METHOD, data }) };
  }
  const signing = credentials.sign(octets, handshake.peerHashIds);
  const { signature } = yield* context.compute<'sign'>(signing.operation);
  return {
    claim: [id, ...credentials.chain.map(certificatePayload)],
    proof: proofPayload(signing.proofOf(signature)),
  };
}

/** A peer may compare our ID with our certificate byte by byte (RFC 4945 §3.1.5). */
function asCertified(identity: Identity, credentials: Credentials): Identity {
  if (credentials.kind === 'psk') return identity;
  const key = identityKey(identity);
  return credentials.identities.find((each) => identityKey(each) === key) ?? identity;
}

/** Throws unless the peer is whom this connection expects. */
export function* authenticate(
  handshake: Handshake,
  connection: IkeConnection,
  payloads: Payloads,
): Task<Authenticated> {
  const peerRole = OTHER_ROLE[handshake.sa.role];
  const { remoteId, credentials } = connection.settings;
  const identity = readIdentity(payloads, peerRole);
  if (remoteId !== 'any' && identityKey(identity) !== identityKey(remoteId))
    throw wrongIdentity(identity, remoteId);
  const proof = readProof(payloads, identity, credentials.kind);
  const signedOctets = handshake.signedOctets(peerRole, payloads.require(ID_PAYLOADS[peerRole]));

  if (credentials.kind === 'certificate') {
    const claim = { identity, certificates: readCertificates(payloads), proof, signedOctets };
    const verified = yield* verifySignatures(handshake, connection, credentials, claim);
    const { certificates, notAfterMs } = verified;
    return { identity, credentials, certificates, notAfterMs };
  }
  const expected = sharedKeyProof(handshake, credentials.secret, signedOctets);
  if (proof.data.length === expected.length && timingSafeEqual(proof.data, expected))
    return { identity, credentials, certificates: [], notAfterMs: Infinity };
  throw rejected({
    code: 'wrong_secret',
    reason: `the peer ${quote(identity)} has another pre-shared key; compare the two, with any quotes or spaces`,
  });
}

function readProof(payloads: Payloads, identity: Identity, kind: 'psk' | 'certificate'): Proof {
  const body = payloads.find(PayloadType.AUTH);
  const peer = `the peer ${quote(identity)}`;
  if (body === undefined) {
    throw rejected({
      code: 'authentication_method',
      reason: `${peer} wants EAP, which espgate does not do; give it a pre-shared key or a certificate`,
    });
  }
  const proof = parseProof(body);
  if ((proof.method === SHARED_KEY_METHOD) === (kind === 'psk')) return proof;
  const reason =
    kind === 'psk'
      ? `${peer} signs with a certificate, and we have only a pre-shared key for it; use the same method at both ends`
      : `${peer} uses a pre-shared key, and we have no secret for that identity, only certificates; use the same method at both ends`;
  throw rejected({ code: 'authentication_method', reason });
}

function* verifySignatures(
  { sa: { context } }: Handshake,
  { host }: IkeConnection,
  credentials: CertificateCredentials,
  claim: Claim,
): Task<Verification> {
  const verification = credentials.verify(claim, context.clock.epochMs);
  if ('code' in verification) throw rejected(verification);
  for (const { operation, ifInvalid } of verification.signatures) {
    const { isValid } = yield* context.compute<'verify'>(operation, () => rejected(ifInvalid));
    if (!isValid) throw rejected(ifInvalid);
  }
  for (const warning of verification.warnings) host.log('warn', warning);
  return verification;
}

function sharedKeyProof({ suite }: Handshake, secret: Uint8Array, octets: Uint8Array): Uint8Array {
  const key = prf(suite.prf, secret, KEY_PAD);
  const proof = prf(suite.prf, key, octets);
  key.fill(0);
  return proof;
}
