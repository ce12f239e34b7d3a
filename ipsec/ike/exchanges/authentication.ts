// The ID, CERT and AUTH payloads: making ours, and checking those of the peer (RFC 7296 §2.15).
import { timingSafeEqual } from 'node:crypto';
import { paddingOf } from '../../pki/auth-payload.js';
import { parseCertificate } from '../../pki/certificate.js';
import type {
  AuthPayload,
  CertificateCredentials,
  Credentials,
  PeerAuth,
  Verification,
} from '../../pki/credentials.js';
import { addressIdentity, IDENTITY_TYPES, identityKey } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import { admits, isOneIdentity } from '../../pki/identity-pattern.js';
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
import type { PpkChoice } from '../negotiation/ppk.js';
import type { IkePath } from '../sa/path.js';
import type { Task } from '../sa/task.js';
import type { ConnectionSettings } from '../settings.js';
import type { Authenticated, Handshake, HandshakeOwner } from './handshake.js';

const SHARED_KEY_METHOD = 2;
const KEY_PAD = Buffer.from('Key Pad for IKEv2');
const ID_PAYLOADS = { initiator: PayloadType.IDi, responder: PayloadType.IDr } as const;

export function ownIdentity({ localId, credentials }: ConnectionSettings, path: IkePath): Identity {
  // Some servers ask for no EAP identity, and take IDi for the user.
  const user = credentials.login?.user;
  if (user && !localId)
    return { type: IDENTITY_TYPES[user.includes('@') ? 'email' : 'fqdn'], data: Buffer.from(user) };
  return (
    localId ??
    (credentials.kind === 'certificate' ? credentials.subject : undefined) ??
    addressIdentity(path.local.address)
  );
}

export function readIdentity(payloads: Payloads, of: Role): Identity {
  return parseIdentityPayload(payloads.require(ID_PAYLOADS[of]));
}

/** Where users log in, we go by whichever of our names the client asks for, as Android insists. */
export function identityFor(
  settings: ConnectionSettings,
  path: IkePath,
  request: Payloads,
): Identity {
  const { credentials } = settings;
  const asked = credentials.logins && identityAskedIn(request);
  const isOurs = asked && credentials.kind === 'certificate' && credentials.names(asked);
  return isOurs ? asked : ownIdentity(settings, path);
}

export function identityAskedIn(request: Payloads): Identity | undefined {
  return request.find(PayloadType.IDr) && readIdentity(request, 'responder');
}

/** What a responder knows of its peer. Before EAP, that is only the request. */
type Initiator = Partial<Authenticated> & { readonly request: Payloads };
type Signer = (octets: Uint8Array, ppk?: Uint8Array) => Task<AuthPayload>;

/** Our ID and certificates, and our AUTH with any PPK notifies. To log in, we send the ID alone. */
export function* identify(
  handshake: Handshake,
  connection: HandshakeOwner,
  peer?: Initiator,
): Task<{ idAndCerts: Payload[]; auth: Payload[] }> {
  const { role, path } = handshake.sa;
  const { settings } = connection;
  const { credentials } = settings;
  const identity = peer ? identityFor(settings, path, peer.request) : ownIdentity(settings, path);
  const id = identityPayload(ID_PAYLOADS[role], asCertified(identity, credentials));
  if (credentials.login) return { idAndCerts: [id], auth: [] };
  const auth = yield* authOf(
    handshake,
    connection,
    id,
    signerOf(handshake, connection, peer),
    peer,
  );
  const chain = credentials.kind === 'certificate' ? credentials.chain : [];
  return { idAndCerts: [id, ...chain.map(certificatePayload)], auth };
}

/** Our AUTH after EAP, which shows that the end of the IKE SA is also the end of the method. */
export function eapAuth(
  handshake: Handshake,
  connection: HandshakeOwner,
  id: Payload,
  msk: Uint8Array | undefined,
  peer?: Pick<Authenticated, 'ppk'>,
): Task<Payload[]> {
  const keyOf = (ppk?: Uint8Array): Uint8Array =>
    msk ?? handshake.keyWithoutMsk(handshake.sa.role, ppk);
  return authOf(handshake, connection, id, sharedKeySigner(handshake, keyOf), peer);
}

function* authOf(
  handshake: Handshake,
  { settings }: HandshakeOwner,
  id: Payload,
  sign: Signer,
  peer?: Pick<Authenticated, 'ppk'>,
): Task<Payload[]> {
  const authWith = (ppk?: Uint8Array): Task<AuthPayload> =>
    sign(handshake.signedOctets(handshake.sa.role, id.body, ppk), ppk);
  const offered = peer ? undefined : ppkToOffer(settings.ppk, handshake.mayUsePpk);
  const auth = [authPayload(yield* authWith(peer?.ppk ?? offered?.secret))];
  if (peer?.ppk) auth.push(notify(Notify.PPK_IDENTITY));
  if (offered) auth.push(ppkIdentity(offered));
  if (offered?.isRequired === false)
    auth.push(notify(Notify.NO_PPK_AUTH, (yield* authWith()).data));
  return auth;
}

/** A responder answers with the pre-shared key, or the RSA padding, that its peer has used. */
function signerOf(handshake: Handshake, connection: HandshakeOwner, peer?: Initiator): Signer {
  const { settings, rsaPaddings, pskRotation } = connection;
  const { credentials } = settings;
  if (credentials.kind === 'psk') {
    warnOfPrivateIdentity(handshake, connection);
    const secret = peer ? (peer.psk ?? credentials.secret) : pskRotation.take(credentials);
    return sharedKeySigner(handshake, () => secret);
  }
  // Android verifies nothing but PKCS#1 v1.5, whatever it announces.
  const theirs = peer?.padding ?? (credentials.logins && 'pkcs1');
  const padding = rsaPaddings.choose(peer?.identity ?? settings.remoteId, theirs);
  return function* (octets) {
    const signing = credentials.sign(octets, handshake.peerHashIds, padding);
    if ('code' in signing) throw rejected(signing);
    handshake.padding = paddingOf(signing.operation.scheme);
    const { signature } = yield* handshake.sa.context.compute<'sign'>(signing.operation);
    return signing.authOf(signature);
  };
}

function sharedKeySigner(handshake: Handshake, keyOf: (ppk?: Uint8Array) => Uint8Array): Signer {
  // eslint-disable-next-line require-yield
  return function* (octets, ppk) {
    return { method: SHARED_KEY_METHOD, data: sharedKeyAuth(handshake, keyOf(ppk), octets) };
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
  const identity = identityToProve(connection.settings, payloads, peerRole);
  if (remoteId !== 'any' && !admits(remoteId, identity)) throw wrongIdentity(identity, remoteId);
  const { method, data } = readAuth(payloads, identity, credentials.kind);
  // A server's AUTH before EAP goes without the PPK (RFC 8784 §3).
  const { ppk, authData } = credentials.login ? {} : readPpk(handshake, connection, payloads);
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
  const psk = [credentials.secret, credentials.previous].find(
    (secret) => secret && isSharedKeyAuth(handshake, secret, signedOctets, auth.data),
  );
  if (psk) return { identity, credentials, certificates: [], notAfterMs: Infinity, psk, ppk };
  throw rejected({
    code: 'wrong_secret',
    reason: `the peer ${quoteIdentity(identity)} has another pre-shared key${ppk ? ' or PPK' : ''}; compare the two, with any quotes or spaces`,
  });
}

/**
 * With logins, ID payloads are not to be relied on. Phones send any text as IDi, and servers go by
 * other names than the one that is dialled. So only the certificate counts.
 */
function identityToProve(
  { credentials, remoteId }: ConnectionSettings,
  payloads: Payloads,
  peerRole: Role,
): Identity {
  const claimed = readIdentity(payloads, peerRole);
  if (credentials.kind === 'psk') return claimed;
  if (credentials.login && isOneIdentity(remoteId)) return remoteId;
  const leaf = credentials.logins && remoteId === 'any' && readCertificates(payloads).at(0);
  try {
    return leaf ? parseCertificate(leaf).identities[0] : claimed;
  } catch {
    // Verifying it will say what is wrong.
    return claimed;
  }
}

/** Throws unless the peer's AUTH after EAP is made with the method's key. `id` is its ID's body. */
export function checkEapAuth(
  handshake: Handshake,
  connection: HandshakeOwner,
  id: Uint8Array,
  payloads: Payloads,
  msk: Uint8Array | undefined,
): Pick<Authenticated, 'ppk'> {
  const peerRole = OTHER_ROLE[handshake.sa.role];
  const { method, data } = parseAuth(payloads.require(PayloadType.AUTH));
  const { ppk, authData = data } = readPpk(handshake, connection, payloads);
  const key = msk ?? handshake.keyWithoutMsk(peerRole, ppk);
  const octets = handshake.signedOctets(peerRole, id, ppk);
  if (method === SHARED_KEY_METHOD && isSharedKeyAuth(handshake, key, octets, authData))
    return { ppk };
  throw rejected({
    code: 'wrong_eap_key',
    reason: `the peer's AUTH does not fit the key from EAP${ppk ? ' and our PPK' : ''}; someone may be relaying the login`,
  });
}

function readPpk(
  handshake: Handshake,
  { settings }: HandshakeOwner,
  payloads: Payloads,
): PpkChoice {
  const read = handshake.sa.role === 'responder' ? readPpkRequest : readPpkResponse;
  return read(settings.ppk, handshake.mayUsePpk, payloads);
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
      reason: `${peer} wants EAP, and the tunnel has no logins; add users or radius, or give the peer a pre-shared key or a certificate`,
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

function isSharedKeyAuth(
  handshake: Handshake,
  secret: Uint8Array,
  octets: Uint8Array,
  auth: Uint8Array,
): boolean {
  const expected = sharedKeyAuth(handshake, secret, octets);
  return auth.length === expected.length && timingSafeEqual(auth, expected);
}
