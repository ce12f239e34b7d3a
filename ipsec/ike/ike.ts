// IKEv2 without I/O: datagrams, time and randomness come in; datagrams and Child SAs go out.
//
//   Ike ─ HalfOpenSas     initiators that have yet to authenticate
//       └ IkeConnection   a configured tunnel, with its Initiator
//         └ Peer          an identity, with its Child SAs
//           └ Session     an authentication, which outlasts the rekeys of its IKE SA
//             └ IkeSa     keys and message ids, on which the exchanges run
//
// Each folder imports only those after it: connections, exchanges, sa, negotiation, message.
import { IKE_PORT } from '../ip/protocols.js';
import type {
  Connection,
  Datagram,
  IkeCounters,
  IkeOptions,
  KeyedSa,
  KeyManager,
  LoginCounters,
  StrayPacket,
} from './api.js';
import { IkeConnection } from './connections/connection.js';
import type { Shared } from './connections/connection.js';
import { HalfOpenSas, isFirstRequest } from './connections/half-open.js';
import { InitiationLimit } from './connections/initiation-limit.js';
import { PoolConnection } from './connections/pool-connection.js';
import { UnknownSpis } from './connections/unknown-spis.js';
import { concat } from './message/bytes.js';
import { HEADER_BYTES, MAJOR_VERSION, parseHeader } from './message/header.js';
import type { Header } from './message/header.js';
import { Message } from './message/message.js';
import { Exchange, Notify, PayloadType } from './message/numbers.js';
import type { Payloads } from './message/payloads.js';
import { Pad } from './negotiation/pad.js';
import { IkeContext } from './sa/context.js';
import { IkeSaTable } from './sa/ike-sa.js';
import type { IkeSa } from './sa/ike-sa.js';
import { KEEPALIVE, NON_ESP_MARKER } from './sa/path.js';
import type { Endpoints } from './sa/path.js';
import type { ConnectionHost, ConnectionSettings } from './settings.js';

/** RFC 7296 §2 asks for 3000. A half-open SA keeps the message. */
const MAX_INIT_BYTES = 10_000;
const MIN_ANSWERED_BYTES = 64;
const PROTECTED: readonly number[] = [PayloadType.Encrypted, PayloadType.EncryptedFragment];
/** With room for the four tokens that RFC 6290 lets a peer add. */
const MAX_HINT_BYTES = 1000;

export class Ike implements KeyManager {
  readonly #shared: Shared;
  readonly #halfOpen: HalfOpenSas;
  readonly #unknownSpis: UnknownSpis;

  constructor(options: IkeOptions) {
    const context = new IkeContext({
      ...options,
      send: (datagram, via) => {
        this.#observeIfClear('sent', datagram);
        options.send(datagram, via);
      },
    });
    const ikeSas = new IkeSaTable(context);
    const pad = new Pad<IkeConnection>();
    const initiationLimit = new InitiationLimit(context.clock);
    this.#shared = { context, ikeSas, childSas: new Map(), pad, initiationLimit };
    this.#halfOpen = new HalfOpenSas(context, ikeSas, pad);
    this.#unknownSpis = new UnknownSpis(this.#shared);
  }

  get counters(): IkeCounters {
    return this.#shared.context.counters;
  }

  get logins(): LoginCounters {
    return this.#shared.context.logins;
  }

  /** All is 0 once every connection is closed and the last half-open SA has expired. */
  get inventory(): Record<'sas' | 'children' | 'timers', number> {
    const { ikeSas, childSas, context } = this.#shared;
    return { sas: ikeSas.bySpi.size, children: childSas.size, timers: context.clock.timerCount };
  }

  tick(nowMs: number, epochMs: number): void {
    this.#shared.context.clock.tick(nowMs, epochMs);
    this.#unknownSpis.tick();
  }

  add(settings: ConnectionSettings, host: ConnectionHost): Connection {
    return settings.pool
      ? new PoolConnection(this.#shared, settings, host, settings.pool)
      : new IkeConnection(this.#shared, settings, host);
  }

  sasOf(tunnels: readonly string[]): KeyedSa[] {
    return [...this.#shared.ikeSas.bySpi.values()].filter(
      ({ hasKeys, path }) => hasKeys && tunnels.some((name) => name === path.tunnel),
    );
  }

  receive({ bytes, local, remote }: Datagram): void {
    this.#observeIfClear('received', { bytes, local, remote });
    if (Buffer.compare(bytes, KEEPALIVE) === 0) return;
    const marker = bytes.subarray(0, local.port === IKE_PORT ? 0 : NON_ESP_MARKER.length);
    const datagram = bytes.subarray(marker.length);
    const header = marker.every((byte) => byte === 0) ? parseHeader(datagram) : undefined;
    const origin = { local, remote };
    if (header === undefined || remote.port === 0) this.counters.malformed += 1;
    else if (header.majorVersion !== MAJOR_VERSION)
      this.#receiveOtherVersion(header, datagram, origin);
    else if (header.exchange === Exchange.IKE_SA_INIT) this.#receiveInit(header, datagram, origin);
    else if (header.nextPayload === PayloadType.Notify) this.#receiveHint(header, datagram, origin);
    else this.#receiveProtected(header, datagram, origin);
  }

  receiveStray(packet: StrayPacket): void {
    this.#unknownSpis.answerPacket(packet);
  }

  /** Each IKE SA shows the observer its protected messages itself. */
  #observeIfClear(way: 'sent' | 'received', { bytes, local, remote }: Datagram): void {
    const { context, ikeSas, pad } = this.#shared;
    const { observer } = context.options;
    if (!observer?.isLogging) return;
    const datagram = bytes.subarray(local.port === IKE_PORT ? 0 : NON_ESP_MARKER.length);
    const header = datagram.length <= MAX_INIT_BYTES ? parseHeader(datagram) : undefined;
    if (header?.majorVersion !== MAJOR_VERSION || PROTECTED.includes(header.nextPayload)) return;
    const tunnel =
      ikeSas.bySpi.get(header.spis.initiator)?.path.tunnel ??
      pad.soleConnectionFor({ local: local.address, remote: remote.address })?.settings.name;
    observer.onMessage(way, unprotected(header, datagram), remote, tunnel);
  }

  #receiveOtherVersion(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const attempt = this.#shared.ikeSas.bySpi.get(header.spis.initiator);
    if (header.majorVersion < MAJOR_VERSION) {
      if (attempt?.hasKeys === false) attempt.owner?.onIkev1?.();
      else this.#halfOpen.receiveIkev1(origin);
      return;
    }
    this.counters.malformed += 1;
    if (header.isResponse || datagram.length < MIN_ANSWERED_BYTES) return;
    this.#halfOpen.refuse(unprotected(header, datagram), origin, {
      type: Notify.INVALID_MAJOR_VERSION,
    });
  }

  #receiveInit(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    if (datagram.length > MAX_INIT_BYTES || header.messageId !== 0)
      return void (this.counters.malformed += 1);
    const message = unprotected(header, datagram);
    const sa = this.#shared.ikeSas.bySpi.get(header.spis.initiator);
    if (!header.isResponse) {
      if (!isFirstRequest(message) || datagram.length < MIN_ANSWERED_BYTES)
        this.counters.malformed += 1;
      // Our own request, sent back: under `remote_id: any` we would authenticate to ourselves.
      else if (sa !== undefined) this.counters.unexpected += 1;
      else this.#halfOpen.receive(message, datagram, origin);
      return;
    }
    if (sa?.role === 'initiator' && !header.isFromInitiator) sa.receiveInitResponse(message);
    else this.counters.unknown_spi += 1;
  }

  /** An unprotected notification is never answered (RFC 7296 §1.5). */
  #receiveHint(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const payloads = readHint(header, datagram);
    const invalidSpi = payloads?.notification(Notify.INVALID_SPI);
    const sa = header.isResponse ? this.#find(header) : undefined;
    if (invalidSpi) this.#unknownSpis.receiveInvalidSpi(invalidSpi.data, origin);
    else if (sa && payloads?.says(Notify.INVALID_IKE_SPI)) sa.receiveHint(header);
    else this.counters[payloads ? 'unexpected' : 'malformed'] += 1;
  }

  #receiveProtected(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const sa = this.#find(header);
    if (sa) return sa.receive(header, datagram, origin);
    this.counters.unknown_spi += 1;
    if (!header.isResponse) this.#unknownSpis.answerRequest(header, datagram.length, origin);
  }

  /** The flag says which SPI is ours, so our own message, sent back to us, finds no SA. */
  #find({ spis, isFromInitiator }: Header): IkeSa | undefined {
    const role = isFromInitiator ? 'responder' : 'initiator';
    const sa = this.#shared.ikeSas.bySpi.get(spis[role]);
    const isOurs =
      sa?.role === role &&
      sa.spis.initiator === spis.initiator &&
      sa.spis.responder === spis.responder;
    return isOurs ? sa : undefined;
  }
}

function readHint(header: Header, datagram: Uint8Array): Payloads | undefined {
  try {
    return datagram.length > MAX_HINT_BYTES ? undefined : unprotected(header, datagram).payloads;
  } catch {
    return undefined;
  }
}

function unprotected(header: Header, datagram: Uint8Array): Message {
  const copy = concat(datagram);
  return new Message(header, {
    headerBytes: copy.subarray(0, HEADER_BYTES),
    firstType: header.nextPayload,
    flags: 0,
    bytes: copy.subarray(HEADER_BYTES),
  });
}
