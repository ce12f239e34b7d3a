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
import { Notify, PayloadType } from '../message/numbers.js';
import {
  authPayload,
  certificatePayload,
  identityPayload,
  notify,
  parseAuth,
  parseIdentityPayload,
  readCertificates,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { quoteIdentity, rejected, wrongIdentity } from '../negotiation/failures.js';
import { OTHER_ROLE, prf } from '../negotiation/keys.js';
import type { Role } from '../negotiation/keys.js';
import { ppkIdentity, ppkToOffer, readPpkRequest, readPpkResponse } from '../negotiation/ppk.js';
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
    (credentials.kind === 'certificate' ? credentials.subject : undefined) ??
    addressIdentity(path.local.address)
  );
}

export function readIdentity(payloads: Payloads, of: Role): Identity {
  return parseIdentityPayload(payloads.require(ID_PAYLOADS[of]));
}

/** Our ID and certificates, and our AUTH with any PPK notifies. A responder knows its `peer` by now. */
export function* identify(
  handshake: Handshake,
  connection: HandshakeOwner,
  peer?: Authenticated,
): Task<{ idAndCerts: Payload[]; auth: Payload[] }> {
  const { role, path } = handshake.sa;
  const { settings } = connection;
  const { credentials } = settings;
  const id = identityPayload(
    ID_PAYLOADS[role],
    asCertified(ownIdentity(settings, path), credentials),
  );
  const sign = signerOf(handshake, connection, peer);
  const authWith = (ppk?: Uint8Array): Task<AuthPayload> =>
    sign(handshake.signedOctets(role, id.body, ppk));
  const offered = peer ? undefined : ppkToOffer(settings.ppk, handshake.mayUsePpk);
  const auth = [authPayload(yield* authWith(peer?.ppk ?? offered?.secret))];
  if (peer?.ppk) auth.push(notify(Notify.PPK_IDENTITY));
  if (offered) auth.push(ppkIdentity(offered));
  if (offered?.isRequired === false)
    auth.push(notify(Notify.NO_PPK_AUTH, (yield* authWith()).data));
  const chain = credentials.kind === 'certificate' ? credentials.chain : [];
  return { idAndCerts: [id, ...chain.map(certificatePayload)], auth };
}

/** A responder answers with the pre-shared key, or the RSA padding, that its peer has used. */
function signerOf(
  handshake: Handshake,
  connection: HandshakeOwner,
  peer?: Authenticated,
): (octets: Uint8Array) => Task<AuthPayload> {
  const { settings, rsaPaddings, pskRotation } = connection;
  const { credentials } = settings;
  if (credentials.kind === 'psk') {
    warnOfPrivateIdentity(handshake, connection);
    const secret = peer?.psk ?? pskRotation.take(credentials);
    // eslint-disable-next-line require-yield
    return function* (octets) {
      return { method: SHARED_KEY_METHOD, data: sharedKeyAuth(handshake, secret, octets) };
    };
  }
  const padding = rsaPaddings.choose(peer?.identity ?? settings.remoteId, peer?.padding);
  return function* (octets) {
    const signing = credentials.sign(octets, handshake.peerHashIds, padding);
    if ('code' in signing) throw rejected(signing);
    handshake.padding = paddingOf(signing.operation.scheme);
    const { signature } = yield* handshake.sa.context.compute<'sign'>(signing.operation);
    return signing.authOf(signature);
  };
}

function warnOfPrivateIdentity({ sa }: Handshake, { settings, host }: HandshakeOwner): void {
  const { path, context } = sa;
  if (!path.isLocalBehindNat || settings.localId || !context.mayLogUnauthenticated()) return;
  host.log(
    'warn',
    `we are behind a NAT, and our identity defaults to the private address ${path.local.address}; if the peer expects the public one, set local_id`,
  );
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
  const { method, data } = readAuth(payloads, identity, credentials.kind);
  const readPpk = peerRole === 'initiator' ? readPpkRequest : readPpkResponse;
  const { ppk, authData } = readPpk(connection.settings.ppk, handshake.mayUsePpk, payloads);
  const auth = { method, data: authData ?? data };
  const signedOctets = handshake.signedOctets(
    peerRole,
    payloads.require(ID_PAYLOADS[peerRole]),
    ppk,
  );

  if (credentials.kind === 'certificate') {
    const peerAuth = { identity, certificates: readCertificates(payloads), auth, signedOctets };
    const verified = yield* verifySignatures(handshake, connection, credentials, peerAuth);
    const { certificates, notAfterMs, padding } = verified;
    return { identity, credentials, certificates, notAfterMs, padding, ppk };
  }
  const psk = [credentials.secret, credentials.previous].find((secret) => {
    const expected = secret && sharedKeyAuth(handshake, secret, signedOctets);
    return auth.data.length === expected?.length && timingSafeEqual(auth.data, expected);
  });
  if (psk) return { identity, credentials, certificates: [], notAfterMs: Infinity, psk, ppk };
  throw rejected({
    code: 'wrong_secret',
    reason: `the peer ${quoteIdentity(identity)} has another pre-shared key${ppk ? ' or PPK' : ''}; compare the two, with any quotes or spaces`,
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
  const verification = yield* context.judge((...args) => credentials.verify(peerAuth, ...args));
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
