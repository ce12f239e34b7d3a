// Pairs requests with responses, and says why an exchange failed as the requester's status would.
import type { Problem } from '../../../../ipsec/ike/message/errors.js';
import { isTemporary } from '../../../../ipsec/ike/message/errors.js';
import type { Header } from '../../../../ipsec/ike/message/header.js';
import {
  Exchange,
  Notify,
  PayloadType,
  ProtocolId,
} from '../../../../ipsec/ike/message/numbers.js';
import { parseAuth, parseIdentityPayload } from '../../../../ipsec/ike/message/payloads.js';
import type { Notification, Payloads } from '../../../../ipsec/ike/message/payloads.js';
import { readProposals } from '../../../../ipsec/ike/message/sa-payload.js';
import { parseSelectors } from '../../../../ipsec/ike/message/ts-payload.js';
import {
  authenticationRefused,
  explainRefusal,
  IKEV1_PEER,
  noAnswer,
  REJECTED_AFTER_AUTH,
} from '../../../../ipsec/ike/negotiation/failures.js';
import { isKeyExchange } from '../../../../ipsec/ike/negotiation/proposals.js';
import type { IkeFailure, IkeMessage } from '../report.js';
import { AUTH_METHODS } from './payloads.js';

/** With any suite, a response of this size has no room for an identity and AUTH beside a Notify. */
const MAX_BARE_NOTIFY_BYTES = 96;
const BARE_NOTIFY: Problem = {
  code: 'peer_refused',
  reason:
    "the peer answered IKE_AUTH with only a notification, most often AUTHENTICATION_FAILED; give the IKE SA's keys to read it",
};

interface Request {
  readonly header: Header;
  readonly message: IkeMessage;
  /** Absent while it cannot be read. */
  payloads?: Payloads;
  /** The first IKE_AUTH request, which is what the last response answers if EAP comes between. */
  readonly opening?: Payloads;
  isRepeated: boolean;
  isAnswered: boolean;
}

export class Diagnosis {
  /** The latest of each end of each IKE SA. */
  readonly #requests = new Map<string, Request>();
  readonly #failures = new Map<string, IkeFailure>();

  /** For each datagram that begins a message, readable or not. */
  see(header: Header, message: IkeMessage): void {
    const key = requesterOf(header);
    const last = this.#requests.get(key);
    const isSame = last?.header.messageId === header.messageId;
    if (header.isResponse) {
      if (isSame) last.isAnswered = true;
    } else if (isSame && header.exchange !== Exchange.IKE_SA_INIT) {
      last.isRepeated = true;
    } else if (last === undefined || header.messageId >= last.header.messageId) {
      const isInAuth = [header, last?.header].every((one) => one?.exchange === Exchange.IKE_AUTH);
      const opening = isInAuth ? (last?.opening ?? last?.payloads) : undefined;
      this.#requests.set(key, { header, message, opening, isRepeated: false, isAnswered: false });
    }
  }

  /** For each whole message that could be read. Throws an IkeError if a request was malformed. */
  read(header: Header, message: IkeMessage, payloads: Payloads): void {
    const request = this.#requestOf(header);
    if (!header.isResponse) {
      if (request) request.payloads = payloads;
      if (!payloads.says(Notify.AUTHENTICATION_FAILED)) return;
      return this.#fail(requesterOf(header), message, REJECTED_AFTER_AUTH);
    }
    // Being told to use another group is no failure if the next attempt gets further.
    const retry = `${message.destination} ${message.source} ${header.exchange}`;
    this.#failures.delete(retry);
    const { error } = payloads;
    if (error === undefined) return;
    const problem = explain(error, header, request?.opening ?? request?.payloads, payloads);
    const isRetried = error.type === Notify.INVALID_KE_PAYLOAD;
    if (!isTemporary(problem)) this.#fail(isRetried ? retry : exchangeOf(header), message, problem);
  }

  /** The type of the first payload inside is not encrypted, and neither is the length. */
  guess(header: Header, message: IkeMessage, firstType: number, bytes: number): void {
    const isBare = firstType === PayloadType.Notify && bytes <= MAX_BARE_NOTIFY_BYTES;
    if (isBare && header.isResponse && header.exchange === Exchange.IKE_AUTH) {
      this.#fail(exchangeOf(header), message, BARE_NOTIFY);
    }
  }

  seeIkev1({ spis }: Header, message: IkeMessage): void {
    const key = `${spis.initiator} true`;
    const request = this.#requests.get(key);
    if (request === undefined) return;
    request.isAnswered = true;
    this.#fail(key, message, IKEV1_PEER);
  }

  /** In the order of the capture. */
  failures(): IkeFailure[] {
    const unanswered = [...this.#requests]
      .filter(([key, request]) => isUnanswered(request) && !this.#failures.has(`${key} 0`))
      .map(([, { header, message }]) => {
        const { frame, source, destination, destinationPort: port } = message;
        const { code, reason } = noAnswer(header.exchange, { address: destination, port });
        return { frame, local: source, remote: destination, code, reason };
      });
    return [...this.#failures.values(), ...unanswered].sort((a, b) => a.frame - b.frame);
  }

  #requestOf(header: Header): Request | undefined {
    const request = this.#requests.get(requesterOf(header));
    return request?.header.messageId === header.messageId ? request : undefined;
  }

  /** `message` is the peer's. */
  #fail(key: string, { frame, source, destination }: IkeMessage, { code, reason }: Problem): void {
    this.#failures.set(key, { frame, local: destination, remote: source, code, reason });
  }
}

function requesterOf({ spis, isFromInitiator, isResponse }: Header): string {
  return `${spis.initiator} ${isFromInitiator !== isResponse}`;
}

function exchangeOf(header: Header): string {
  return `${requesterOf(header)} ${header.messageId}`;
}

/** A single request on a working IKE SA may just be where the capture ends. */
function isUnanswered({ header: { exchange }, isAnswered, isRepeated }: Request): boolean {
  const isInitial = exchange === Exchange.IKE_SA_INIT || exchange === Exchange.IKE_AUTH;
  return !isAnswered && (isInitial || isRepeated);
}

function explain(
  error: Notification,
  { exchange }: Header,
  request: Payloads | undefined,
  response: Payloads,
): Problem {
  const [own, expected, auth, local, remote] = (['IDi', 'IDr', 'AUTH', 'TSi', 'TSr'] as const).map(
    (name) => request?.find(PayloadType[name]),
  );
  if (error.type === Notify.AUTHENTICATION_FAILED && own) {
    const method = auth && parseAuth(auth).method;
    return authenticationRefused(
      parseIdentityPayload(own),
      expected ? parseIdentityPayload(expected) : 'any',
      method === undefined ? 'eap' : method === AUTH_METHODS['shared key'] ? 'psk' : 'certificate',
    );
  }
  const proposals = request?.find(PayloadType.SA) ? readProposals(request) : [];
  const isAboutChild =
    exchange === Exchange.IKE_AUTH
      ? response.all(PayloadType.AUTH).length > 0
      : proposals.some(({ protocol }) => protocol !== ProtocolId.ike);
  return explainRefusal(error, {
    subject: isAboutChild ? 'the Child SA' : 'the IKE SA',
    proposals,
    traffic: local && remote && { local: parseSelectors(local), remote: parseSelectors(remote) },
    suspectsPfs:
      request?.says(Notify.REKEY_SA) &&
      proposals.some(({ transforms }) => transforms.some(isKeyExchange)),
  });
}
