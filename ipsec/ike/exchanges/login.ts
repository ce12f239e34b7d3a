// What follows from a user's attempt to log in, by EAP or with a plain certificate: the login that
// a session carries, the counters, the log and the events.
import type { ProvenUser } from '../../eap/admission.js';
import { LoginFailure } from '../../eap/packet.js';
import { RadiusAccounting } from '../../eap/radius/accounting.js';
import { RadiusClient } from '../../eap/radius/client.js';
import { Attribute } from '../../eap/radius/packet.js';
import type { Answer } from '../../eap/radius/packet.js';
import type { TlsMethod } from '../../eap/tls.js';
import type { Login, LoginMethod } from '../../eap/users.js';
import type { TrustedChain } from '../../pki/credentials.js';
import { identityKey } from '../../pki/identity.js';
import type { Problem } from '../message/errors.js';
import type { Payloads } from '../message/payloads.js';
import type { IkeContext } from '../sa/context.js';
import { readIdentity } from './authentication.js';
import type { Authenticated, HalfOpenSa, HandshakeOwner } from './handshake.js';

export const ABANDONED = 'login_abandoned';
export const THROTTLED = 'login_throttled';
/** The failures that tell a guesser something, and that were not counted in advance. */
const GUESSES = ['wrong_password', 'unknown_user'];

export interface UserProof {
  readonly method: LoginMethod;
  readonly proven: ProvenUser;
  readonly chain?: Pick<TrustedChain, 'certificates' | 'notAfterMs'>;
  /** The RADIUS server's Access-Accept. */
  readonly acceptance?: Answer;
}

/** Gives nothing unless the tunnel has a CA, and a key that TLS can use. */
export function tlsMethodOf(
  context: IkeContext,
  { settings: { credentials }, host }: HandshakeOwner,
  role: 'server' | 'client',
): TlsMethod<TrustedChain> | undefined {
  if (credentials.kind !== 'certificate' || credentials.authorityHashes.length === 0)
    return undefined;
  const { key, chain } = credentials;
  if (!key || !('pkcs8' in key)) return undefined;
  return {
    open: () => context.options.eap.openTls(role, { chain, pkcs8: key.pkcs8 }),
    *judge(certificates) {
      const verdict = yield* context.judge((...args) =>
        credentials.verifyChain(certificates, ...args),
      );
      if ('code' in verdict) throw new LoginFailure(verdict.code, verdict.reason);
      for (const warning of verdict.warnings) host.log('warn', warning);
      return verdict;
    },
  };
}

export function radiusClientOf(
  { sa: { context }, ends }: HalfOpenSa,
  { settings, host }: HandshakeOwner,
): RadiusClient | undefined {
  const radius = settings.credentials.logins?.radius;
  const surroundings = {
    adapters: context.options.eap,
    clock: context.clock,
    randomBytes: (length: number) => context.randomBytes(length),
    warn: (message: string) => {
      if (context.mayLogUnauthenticated()) host.log('warn', message);
    },
  };
  return radius && new RadiusClient(radius, surroundings, ends);
}

export function admitUser(
  { clock }: IkeContext,
  { method, proven: { identity, ...proven }, chain, acceptance }: UserProof,
  request: Payloads,
  radius?: RadiusClient,
): Pick<Authenticated, 'identity' | 'login' | 'certificates' | 'notAfterMs'> {
  const seconds = acceptance?.number(Attribute.SessionTimeout);
  const accounting = radius?.settings.accounting;
  const login: Login = {
    ...proven,
    method,
    device: identityKey(readIdentity(request, 'initiator')),
    notAfterMs: seconds ? clock.epochMs + seconds * 1000 : undefined,
    accounting:
      accounting && new RadiusAccounting(radius, accounting, proven.user.name, acceptance),
  };
  const notAfterMs = Math.min(chain?.notAfterMs ?? Infinity, login.notAfterMs ?? Infinity);
  return { identity, login, certificates: chain?.certificates ?? [], notAfterMs };
}

export function reportLogin(
  { sa, ends: { remote } }: HalfOpenSa,
  { host }: HandshakeOwner,
  { user: { name: user }, method }: Login,
): void {
  sa.context.logins.succeeded += 1;
  host.log('info', 'logged in', { user, method, remote });
  host.onEvent?.({ event: 'login', user, method, remote });
}

/** It is no problem of the tunnel's, so it stays out of the status. */
export function reportFailedLogin(
  { sa: { context }, ends: { remote } }: HalfOpenSa,
  { host }: HandshakeOwner,
  { code, reason, user }: Problem & { readonly user?: string },
): void {
  context.logins[code === ABANDONED ? 'abandoned' : code === THROTTLED ? 'throttled' : 'failed'] +=
    1;
  if (GUESSES.includes(code)) context.loginThrottle.noteFailure(remote, context.nowMs);
  if (!context.mayLogUnauthenticated()) return;
  host.log('warn', `login failed: ${reason}`, { reason_code: code, ...(user && { user }), remote });
  host.onEvent?.({ event: 'login_failed', user: user ?? null, remote, reason, reason_code: code });
}
