// Half-open IKE SAs (RFC 7296 §2.6). This bounds what an IKE_SA_INIT request can cost before its
// sender has authenticated: memory, key exchanges and lines in the log.
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import { requireGroup } from '../exchanges/create-child-sa.js';
import type { HalfOpenSa, HandshakeOwner, InitChoice } from '../exchanges/handshake.js';
import { respond } from '../exchanges/initial-exchanges.js';
import { reportFailedLogin } from '../exchanges/login.js';
import { FatalError, isTemporary } from '../message/errors.js';
import type { IkeError, Problem, Refusal } from '../message/errors.js';
import { NO_SPI } from '../message/header.js';
import { Message } from '../message/message.js';
import { Notify } from '../message/numbers.js';
import { findKe, notification, readNonce } from '../message/payloads.js';
import type { Payloads } from '../message/payloads.js';
import { readProposals } from '../message/sa-payload.js';
import type { WireProposal } from '../message/sa-payload.js';
import { isAdditionalExchange } from '../message/transforms.js';
import { IKEV1_PEER, noCommonProposal } from '../negotiation/failures.js';
import type { Pad } from '../negotiation/pad.js';
import { chooserOf } from '../negotiation/proposals.js';
import type { IkeContext } from '../sa/context.js';
import { IkeSa } from '../sa/ike-sa.js';
import type { IkeSaTable } from '../sa/ike-sa.js';
import { IkePath, sendMessage } from '../sa/path.js';
import type { Endpoints } from '../sa/path.js';
import type { ConnectionSettings, Ends } from '../settings.js';
import type { IkeConnection } from './connection.js';

const COOKIES_FROM_HALF_OPEN = 64;
const MAX_HALF_OPEN = 1024;
const MAX_HALF_OPEN_PER_ADDRESS = 256;
/** Far below the crypto queue's limit, so that a flood can neither fill it nor delay rekeys long. */
const MAX_COMPUTING = 256;
const HALF_OPEN_MS = 30_000;
/** Long enough for a peer's next attempt. */
const PREFERENCE_MS = 300_000;
const MAX_PREFERENCES = 10_000;

const COOKIE_SECRET_BYTES = 32;
const COOKIE_BYTES = 16;
const COOKIE_PERIOD_MS = 60_000;

/** A choice, and the settings whose proposals it came from. */
interface Match extends InitChoice {
  readonly settings: ConnectionSettings;
}

export class HalfOpenSas {
  /** Oldest first, by the request's sender and hash: SPI and address are not enough (§2.1). */
  readonly #byRequest = new Map<string, HalfOpenSa>();
  readonly #perAddress = new Map<string, number>();
  /** Oldest first, by address: the tunnel of a caller to whom we gave another tunnel's algorithms. */
  readonly #preferences = new Map<string, { settings: ConnectionSettings; untilMs: number }>();
  readonly #cookies: Cookies;

  constructor(
    private readonly context: IkeContext,
    private readonly ikeSas: IkeSaTable,
    private readonly pad: Pad<IkeConnection>,
  ) {
    this.#cookies = new Cookies(context);
  }

  receive(request: Message, datagram: Uint8Array, origin: Endpoints): void {
    const { address } = origin.remote;
    const key = (): string =>
      `${address} ${createHash('sha256').update(datagram).digest('base64')}`;
    const known = this.#perAddress.has(address) ? this.#byRequest.get(key()) : undefined;
    if (known !== undefined)
      return known.initResponse && known.sa.path.send([known.initResponse], origin);
    try {
      const match = this.#admits(request, origin) && this.#choose(request, origin);
      if (match) this.#open(key(), request, origin, match);
    } catch (thrown) {
      const error = this.context.explain(thrown);
      // INVALID_SYNTAX is for protected messages only (§3.10.1).
      if (error instanceof FatalError) this.context.counters.malformed += 1;
      else this.refuse(request, origin, error.refusal);
    }
  }

  receiveIkev1(origin: Endpoints): void {
    this.#reportRefusal(endsOf(origin), () => IKEV1_PEER);
  }

  /** Answers without protection, and with fewer bytes than any request that gets this far. */
  refuse({ header }: Message, origin: Endpoints, refusal: Refusal): void {
    const fields = { ...header, isResponse: true, isFromInitiator: false };
    const response = Message.compose(fields, [notification(refusal)]).toUnprotected();
    sendMessage(this.context, response, origin, this.pad.viaFor(endsOf(origin)));
  }

  #admits(request: Message, origin: Endpoints): boolean {
    const { counters } = this.context;
    const { address } = origin.remote;
    const nonce = readNonce(request.payloads);
    const subject = `${address} ${request.header.spis.initiator}`;
    const cookie = request.payloads.notification(Notify.COOKIE)?.data;
    if (
      this.#byRequest.size >= COOKIES_FROM_HALF_OPEN &&
      !this.#cookies.isValid(cookie, subject, nonce)
    ) {
      counters.cookie_sent += 1;
      this.refuse(request, origin, {
        type: Notify.COOKIE,
        data: this.#cookies.make(subject, nonce),
      });
      return false;
    }
    const hasRoom = (this.#perAddress.get(address) ?? 0) < MAX_HALF_OPEN_PER_ADDRESS;
    if (hasRoom && this.context.computing < MAX_COMPUTING) return true;
    counters.overloaded += 1;
    return false;
  }

  #choose(request: Message, origin: Endpoints): Match | undefined {
    const ends = endsOf(origin);
    const theirs = usableOffers(request.payloads);
    const candidates = this.pad.settingsFor(ends);
    const preference = this.#preferences.get(ends.remote);
    const isPreferring =
      preference && this.context.nowMs < preference.untilMs && candidates.length > 0;
    for (const settings of isPreferring ? [preference.settings, ...candidates] : candidates) {
      const choice = chooserOf(settings)(
        settings.proposals,
        theirs,
        findKe(request.payloads)?.groupId,
      );
      if (choice === undefined) continue;
      requireGroup(choice.suite, request.payloads);
      return { settings, ...choice };
    }
    // strongSwan never tries again after a refusal, and its tunnel may be just about to start here.
    if (candidates.length > 0) this.refuse(request, origin, { type: Notify.NO_PROPOSAL_CHOSEN });
    this.#reportRefusal(ends, () =>
      candidates.length > 0
        ? noCommonProposal('the IKE SA', candidates[0].proposals, readProposals(request.payloads))
        : {
            code: 'unknown_peer',
            reason: 'a peer tries to connect, and no enabled tunnel has its address as remote',
          },
    );
    return undefined;
  }

  #open(key: string, request: Message, origin: Endpoints, match: Match): void {
    const { context } = this;
    // A real peer is through within a round trip, so the oldest is the likeliest to be none.
    if (this.#byRequest.size === MAX_HALF_OPEN) {
      context.counters.overloaded += 1;
      const [oldest] = this.#byRequest.values();
      oldest.sa.close();
    }
    const path = new IkePath(context, origin);
    path.via = match.settings.via;
    path.tunnel = this.pad.soleConnectionFor(path.ends)?.settings.name;
    path.forcesUdp = match.settings.encap === 'udp';
    const sa = new IkeSa(this.ikeSas, path, 'responder', {
      ...request.header.spis,
      responder: this.ikeSas.newSpi(),
    });
    const { address } = origin.remote;
    const forget = (): void => {
      if (this.#byRequest.delete(key)) this.#count(address, -1);
    };
    const halfOpen: HalfOpenSa = {
      sa,
      ends: path.ends,
      offers: () => usableOffers(request.payloads),
      preferNextTime: ({ settings }) => this.#prefer(address, settings),
      onEstablished: () => {
        forget();
        if (this.#preferences.get(address)?.settings === match.settings)
          this.#preferences.delete(address);
      },
    };
    this.#byRequest.set(key, halfOpen);
    this.#count(address, 1);
    this.#watch(sa, forget);
    sa.prepare(
      respond(halfOpen, this.pad, request, match),
      (error) => error && this.#fail(halfOpen, error),
    ).start();
  }

  #prefer(address: string, settings: ConnectionSettings): void {
    const preferences = this.#preferences;
    preferences.delete(address);
    const [oldest] = preferences.keys();
    if (preferences.size === MAX_PREFERENCES) preferences.delete(oldest);
    preferences.set(address, { settings, untilMs: this.context.nowMs + PREFERENCE_MS });
  }

  #watch(sa: IkeSa, forget: () => void): void {
    const { path } = sa;
    const expiresAtMs = this.context.nowMs + HALF_OPEN_MS;
    let wasHeard = false;
    sa.closeIn(HALF_OPEN_MS);
    sa.owner = {
      onHeard(origin) {
        wasHeard = true;
        // Some NATs give port 4500 another address than port 500.
        if (origin.remote.address === path.remote.address || path.isRemoteBehindNat)
          path.moveTo(origin);
      },
      onClosed: () => {
        forget();
        if (wasHeard || !sa.hasKeys || this.context.nowMs < expiresAtMs) return;
        // A peer gives up its own attempt when ours gets through first.
        if (this.pad.soleConnectionFor(path.ends)?.peers.size !== 0) return;
        const port = path.hasNat || path.forcesUdp ? 'UDP port 4500' : 'our answer';
        const reason = `the peer sent IKE_SA_INIT, and then no IKE_AUTH; check that no firewall blocks ${port} or drops large packets`;
        this.#reportRefusal(path.ends, () => ({ code: 'no_answer', reason }));
      },
    };
  }

  /** The SA stays until it expires, to repeat the refusal and to count against its sender. */
  #fail(halfOpen: HalfOpenSa, error: IkeError): void {
    const { sa, ends, likelyConnection } = halfOpen;
    sa.respond([notification(error.refusal)]);
    if (isTemporary(error)) {
      this.context.counters.overloaded += 1;
      return sa.close();
    }
    const connection = likelyConnection === 'none' ? undefined : likelyConnection;
    const isOfLogin = error.refusal.type === Notify.AUTHENTICATION_FAILED;
    if (isOfLogin && connection?.settings.credentials.logins)
      reportFailedLogin(halfOpen, connection, error);
    else this.#reportRefusal(ends, () => error, likelyConnection);
  }

  /** `describe` runs only if there is room in the log, since a flood must stay cheap. */
  #reportRefusal(
    ends: Ends,
    describe: () => Problem,
    likelyConnection?: HandshakeOwner | 'none',
  ): void {
    this.context.counters.refused += 1;
    if (!this.context.mayLogUnauthenticated()) return;
    const { code, reason } = describe();
    const connection = likelyConnection ?? this.pad.soleConnectionFor(ends);
    if (connection && connection !== 'none')
      connection.onRefusedInitiator({ code, reason }, ends.remote);
    else this.context.options.log('warn', reason, { reason_code: code, remote: ends.remote });
  }

  #count(address: string, change: number): void {
    const count = (this.#perAddress.get(address) ?? 0) + change;
    if (count > 0) this.#perAddress.set(address, count);
    else this.#perAddress.delete(address);
  }
}

export function isFirstRequest({ header }: Message): boolean {
  const { spis, messageId, isFromInitiator } = header;
  return (
    isFromInitiator && messageId === 0 && spis.responder === NO_SPI && spis.initiator !== NO_SPI
  );
}

function endsOf({ local, remote }: Endpoints): Ends {
  return { local: local.address, remote: remote.address };
}

/** Additional key exchanges need IKE_INTERMEDIATE (RFC 9370 §2.2.1). */
function usableOffers(request: Payloads): WireProposal[] {
  const offers = readProposals(request);
  if (request.says(Notify.INTERMEDIATE_EXCHANGE_SUPPORTED)) return offers;
  return offers.filter(
    ({ transforms }) => !transforms.some(({ type }) => isAdditionalExchange(type)),
  );
}

/** Makes an initiator show that it can receive at its address, and keeps no state (§2.6). */
class Cookies {
  readonly #secret: Uint8Array;

  constructor(private readonly context: IkeContext) {
    this.#secret = context.randomBytes(COOKIE_SECRET_BYTES);
  }

  /** `subject` names the initiator: its address and SPI. */
  make(subject: string, nonce: Uint8Array, periodsAgo = 0): Uint8Array {
    const period = Math.floor(this.context.nowMs / COOKIE_PERIOD_MS) - periodsAgo;
    const hmac = createHmac('sha256', this.#secret).update(`${period} ${subject} `).update(nonce);
    return hmac.digest().subarray(0, COOKIE_BYTES);
  }

  /** A cookie holds for this period and the next. */
  isValid(cookie: Uint8Array | undefined, subject: string, nonce: Uint8Array): boolean {
    if (cookie?.length !== COOKIE_BYTES) return false;
    return [0, 1].some((periodsAgo) =>
      timingSafeEqual(cookie, this.make(subject, nonce, periodsAgo)),
    );
  }
}
