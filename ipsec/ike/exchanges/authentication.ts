// The ID, CERT and AUTH payloads: making ours, and checking those of the peer (RFC 7296 §2.15).
import { timingSafeEqual } from 'node:crypto';
import { paddingOf } from '../../pki/auth-payload.js';
import type {
  AuthPayload,
  CertificateCredentials,
  Credentials,
  PeerAuth,
  Verification,
} from '../../pki/credentials.js';
import { addressIdentity, identityKey } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import { admits } from '../../pki/identity-pattern.js';
import { PayloadType } from '../message/numbers.js';
import {
  authPayload,
  certificatePayload,
  identityPayload,
  parseAuth,
  parseIdentityPayload,
  readCertificates,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { quoteIdentity, rejected, wrongIdentity } from '../negotiation/failures.js';
import { OTHER_ROLE, prf } from '../negotiation/keys.js';
import type { Role } from '../negotiation/keys.js';
import type { IkePath } from '../sa/path.js';
import type { Task } from '../sa/task.js';
import type { ConnectionSettings } from '../settings.js';
import type { Authenticated, Handshake, HandshakeOwner } from './handshake.js';

const SHARED_KEY_METHOD = 2;
const KEY_PAD = Buffer.from('Key Pad for IKEv2');
const ID_PAYLOADS = { initiator: PayloadType.IDi, responder: PayloadType.IDr } as const;

export function ownIdentity({ localId, credentials }: ConnectionSettings, path: IkePath): Identity {
  return (
    localId ??
    (credentials.kind === 'certificate' ? credentials.subject : addressIdentity(path.local.address))
  );
}

export function readIdentity(payloads: Payloads, of: Role): Identity {
  return parseIdentityPayload(payloads.require(ID_PAYLOADS[of]));
}

/** Our ID and certificates, and our AUTH payload. A responder knows its `peer` by now. */
export function* identify(
  handshake: Handshake,
  { settings, host, rsaPaddings }: HandshakeOwner,
  peer?: Authenticated,
): Task<{ idAndCerts: Payload[]; auth: Payload }> {
  const { role, path, context } = handshake.sa;
  const { credentials } = settings;
  const id = identityPayload(
    ID_PAYLOADS[role],
    asCertified(ownIdentity(settings, path), credentials),
  );
  const octets = handshake.signedOctets(role, id.body);
  if (credentials.kind === 'psk') {
    if (
      path.isLocalBehindNat &&
      settings.localId === undefined &&
      context.mayLogUnauthenticated()
    ) {
      host.log(
        'warn',
        `we are behind a NAT, and our identity defaults to the private address ${path.local.address}; if the peer expects the public one, set local_id`,
      );
    }
    const data = sharedKeyAuth(handshake, credentials.secret, octets);
    return { idAndCerts: [id], auth: authPayload({ method: SHARED_KEY_METHOD, data }) };
  }
  const padding = rsaPaddings.choose(peer?.identity ?? settings.remoteId, peer?.padding);
  const signing = credentials.sign(octets, handshake.peerHashIds, padding);
  if ('code' in signing) throw rejected(signing);
  handshake.padding = paddingOf(signing.operation.scheme);
  const { signature } = yield* context.compute<'sign'>(signing.operation);
  return {
    idAndCerts: [id, ...credentials.chain.map(certificatePayload)],
    auth: authPayload(signing.authOf(signature)),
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
  connection: HandshakeOwner,
  payloads: Payloads,
): Task<Authenticated> {
  const peerRole = OTHER_ROLE[handshake.sa.role];
  const { remoteId, credentials } = connection.settings;
  const identity = readIdentity(payloads, peerRole);
  if (remoteId !== 'any' && !admits(remoteId, identity)) throw wrongIdentity(identity, remoteId);
  const auth = readAuth(payloads, identity, credentials.kind);
  const signedOctets = handshake.signedOctets(peerRole, payloads.require(ID_PAYLOADS[peerRole]));

  if (credentials.kind === 'certificate') {
    const peerAuth = { identity, certificates: readCertificates(payloads), auth, signedOctets };
    const verified = yield* verifySignatures(handshake, connection, credentials, peerAuth);
    const { certificates, notAfterMs, padding } = verified;
    return { identity, credentials, certificates, notAfterMs, padding };
  }
  const expected = sharedKeyAuth(handshake, credentials.secret, signedOctets);
  if (auth.data.length === expected.length && timingSafeEqual(auth.data, expected))
    return { identity, credentials, certificates: [], notAfterMs: Infinity };
  throw rejected({
    code: 'wrong_secret',
    reason: `the peer ${quoteIdentity(identity)} has another pre-shared key; compare the two, with any quotes or spaces`,
  });
}

function readAuth(
  payloads: Payloads,
  identity: Identity,
  kind: 'psk' | 'certificate',
): AuthPayload {
  const body = payloads.find(PayloadType.AUTH);
  const peer = `the peer ${quoteIdentity(identity)}`;
  if (body === undefined) {
    throw rejected({
      code: 'authentication_method',
      reason: `${peer} wants EAP, which espgate does not do; give it a pre-shared key or a certificate`,
    });
  }
  const auth = parseAuth(body);
  if ((auth.method === SHARED_KEY_METHOD) === (kind === 'psk')) return auth;
  const reason =
    kind === 'psk'
      ? `${peer} signs with a certificate, and we have only a pre-shared key for it; use the same method at both ends`
      : `${peer} uses a pre-shared key, and we have no secret for that identity, only certificates; use the same method at both ends`;
  throw rejected({ code: 'authentication_method', reason });
}

function* verifySignatures(
  { sa: { context } }: Handshake,
  { host }: HandshakeOwner,
  credentials: CertificateCredentials,
  peerAuth: PeerAuth,
): Task<Verification> {
  const verification = credentials.verify(peerAuth, context.clock.epochMs);
  if ('code' in verification) throw rejected(verification);
  for (const { operation, ifInvalid } of verification.signatures) {
    const { isValid } = yield* context.compute<'verify'>(operation, () => rejected(ifInvalid));
    if (!isValid) throw rejected(ifInvalid);
  }
  for (const warning of verification.warnings) host.log('warn', warning);
  return verification;
}

function sharedKeyAuth({ suite }: Handshake, secret: Uint8Array, octets: Uint8Array): Uint8Array {
  const key = prf(suite.prf, secret, KEY_PAD);
  const auth = prf(suite.prf, key, octets);
  key.fill(0);
  return auth;
}
