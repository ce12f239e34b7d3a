// Our own login: the further rounds of IKE_AUTH, once the server has proved itself (RFC 7296 §2.16).
import { LOGIN_REFUSED, Supplicant } from '../../eap/conversation.js';
import { awaitMethod } from '../../eap/methods.js';
import type { Method } from '../../eap/methods.js';
import { provePassword } from '../../eap/mschapv2.js';
import { EapType, LoginFailure } from '../../eap/packet.js';
import type { OwnLogin } from '../../eap/settings.js';
import { proveCertificate } from '../../eap/tls.js';
import { IkeError } from '../message/errors.js';
import { Exchange, Notify, PayloadType } from '../message/numbers.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { authenticationRefused, explainRefusal, rejected } from '../negotiation/failures.js';
import type { Task } from '../sa/task.js';
import { checkEapAuth, eapAuth, ownIdentity } from './authentication.js';
import type { Handshake, HandshakeOwner } from './handshake.js';
import { tlsMethodOf } from './login.js';

export const PASSWORD_REFUSED = 'password_refused';
/** A server refuses within EAP, or with IKE's own notify. */
const REFUSALS = [LOGIN_REFUSED, 'authentication_refused'];

const NO_EAP = {
  code: 'authentication_method',
  reason: 'the server asks for no login; have it take EAP from us, or remove login',
};

const NO_KEY = {
  code: 'authentication_method',
  reason: 'EAP-TLS cannot use a key on a token; remove login, to sign with it',
};

/** `id` is our IDi. Gives the last response, which has the Child SA, and the PPK that both use. */
export function* logIn(
  handshake: Handshake,
  connection: HandshakeOwner,
  login: OwnLogin,
  id: Payload,
  first: Payloads,
): Task<{ response: Payloads; ppk?: Uint8Array }> {
  const request = first.find(PayloadType.EAP);
  if (request === undefined) throw rejected(NO_EAP);
  let msk: Buffer | undefined;
  try {
    const link = new Supplicant(function* (body) {
      const response = yield* ask(handshake, connection, [{ type: PayloadType.EAP, body }]);
      return response.require(PayloadType.EAP);
    }, request);
    msk = yield* awaitMethod(link, login.user, methodOf(handshake, connection, login, link));
    const response = yield* ask(
      handshake,
      connection,
      yield* eapAuth(handshake, connection, id, msk),
    );
    const theirId = first.require(PayloadType.IDr);
    return { response, ...checkEapAuth(handshake, connection, theirId, response, msk) };
  } catch (error) {
    throw error instanceof LoginFailure ? rejected(error) : error;
  } finally {
    msk?.fill(0);
  }
}

function methodOf(
  handshake: Handshake,
  connection: HandshakeOwner,
  { user, ntHash }: OwnLogin,
  link: Supplicant,
): Method<Buffer> {
  const { context } = handshake.sa;
  if (ntHash) {
    const run = function* (): Task<Buffer> {
      try {
        return yield* provePassword(link, user, ntHash, (length) => context.randomBytes(length));
      } catch (error) {
        const isProblem = error instanceof LoginFailure || error instanceof IkeError;
        if (!isProblem || !REFUSALS.includes(error.code)) throw error;
        const reason = `${error.reason}, and then restart the tunnel, since by itself it tries seldom`;
        throw new LoginFailure(PASSWORD_REFUSED, reason);
      }
    };
    return { type: EapType.MsChapV2, run };
  }
  const tls = tlsMethodOf(context, connection, 'client');
  if (!tls) throw rejected(NO_KEY);
  return { type: EapType.Tls, run: () => proveCertificate(link, tls) };
}

function* ask(
  { sa, mayUsePpk }: Handshake,
  connection: HandshakeOwner,
  request: readonly Payload[],
): Task<Payloads> {
  const { settings } = connection;
  const { payloads } = yield* sa.request(Exchange.IKE_AUTH, request);
  if (payloads.says(Notify.AUTHENTICATION_FAILED))
    throw authenticationRefused(ownIdentity(settings, sa.path), 'any', 'eap', mayUsePpk);
  if (payloads.error && payloads.find(PayloadType.AUTH) === undefined)
    throw explainRefusal(payloads.error, { subject: 'our login', proposals: settings.proposals });
  return payloads;
}
