// A chain of payloads (RFC 7296 §3.2), and those that are a few fields and then bytes (§3.4 to §3.11).
import type { AuthPayload } from '../../pki/credentials.js';
import type { Identity } from '../../pki/identity.js';
import { concat, NO_BYTES, Reader, uint16, uint32, uint8s } from './bytes.js';
import { IkeError, malformed } from './errors.js';
import { FIRST_STATUS_NOTIFY, nameOf, Notify, PayloadType } from './numbers.js';
import type { Group } from './transforms.js';

export const PAYLOAD_HEADER_BYTES = 4;
/** Some peers delete each Child SA with a payload of its own. */
const MAX_PAYLOADS = 1100;
const CRITICAL_FLAG = 0x80;
const KNOWN_TYPES: readonly number[] = Object.values(PayloadType);

const MIN_NONCE_BYTES = 16;
const MAX_NONCE_BYTES = 256;
const MAX_IDENTITY_BYTES = 2048;
const X509_SIGNATURE = 4;
const CHILD_SPI_BYTES = 4;

export interface Payload {
  readonly type: number;
  readonly body: Uint8Array;
}

export interface Notification {
  readonly type: number;
  readonly protocol: number;
  readonly spi: Uint8Array;
  readonly data: Uint8Array;
}

export function encodePayloadHeader(nextType: number, bodyBytes: number, flags = 0): Uint8Array {
  return concat(uint8s(nextType, flags), uint16(PAYLOAD_HEADER_BYTES + bodyBytes));
}

export function encodePayloads(payloads: readonly Payload[]): Uint8Array {
  return concat(
    ...payloads.flatMap(({ body }, index) => [
      encodePayloadHeader(payloads.at(index + 1)?.type ?? PayloadType.None, body.length),
      body,
    ]),
  );
}

export function notification(fields: Partial<Notification> & { type: number }): Payload {
  const { type, protocol = 0, spi = NO_BYTES, data = NO_BYTES } = fields;
  const body = concat(uint8s(protocol, spi.length), uint16(type), spi, data);
  return { type: PayloadType.Notify, body };
}

export function notify(type: number, data?: Uint8Array): Payload {
  return notification({ type, data });
}

/** The notification if `condition` holds, for spreading into a list. */
export function notifyIf(condition: boolean, type: number, data?: Uint8Array): Payload[] {
  return condition ? [notify(type, data)] : [];
}

/** Checks the framing of every payload before any is interpreted. They may come in any order. */
export class Payloads {
  readonly #payloads: Payload[] = [];
  readonly #notifications: Notification[];

  constructor(firstType: number, bytes: Uint8Array) {
    const reader = new Reader(bytes, 'the chain of payloads');
    for (let type = firstType; type !== PayloadType.None;) {
      if (this.#payloads.length === MAX_PAYLOADS) throw malformed('too many payloads');
      const [nextType, flags] = reader.bytes(2);
      if (flags & CRITICAL_FLAG && !KNOWN_TYPES.includes(type)) throw unsupported(type);
      this.#payloads.push({ type, body: reader.sized() });
      type = nextType;
    }
    reader.end();
    this.#notifications = this.all(PayloadType.Notify).map(parseNotification);
  }

  /** In the order of the message. */
  get list(): readonly Payload[] {
    return this.#payloads;
  }

  all(type: number): Uint8Array[] {
    return this.#payloads.filter((payload) => payload.type === type).map(({ body }) => body);
  }

  /** The body of a payload that may appear once at most. */
  find(type: number): Uint8Array | undefined {
    const bodies = this.all(type);
    if (bodies.length > 1) throw malformed(`more than one ${nameOf(PayloadType, type)} payload`);
    return bodies.at(0);
  }

  require(type: number): Uint8Array {
    const body = this.find(type);
    if (body === undefined) throw malformed(`no ${nameOf(PayloadType, type)} payload`);
    return body;
  }

  notifications(type: number): Notification[] {
    return this.#notifications.filter((each) => each.type === type);
  }

  notification(type: number): Notification | undefined {
    return this.notifications(type).at(0);
  }

  says(type: number): boolean {
    return this.notification(type) !== undefined;
  }

  get error(): Notification | undefined {
    return this.#notifications.find(({ type }) => type < FIRST_STATUS_NOTIFY);
  }
}

function parseNotification(body: Uint8Array): Notification {
  const reader = new Reader(body, 'a Notify payload');
  const [protocol, spiBytes] = reader.bytes(2);
  return { protocol, type: reader.uint16(), spi: reader.bytes(spiBytes), data: reader.rest() };
}

function unsupported(type: number): IkeError {
  const reason = `the peer insists on a payload of type ${type}, which espgate does not know`;
  const refusal = { type: Notify.UNSUPPORTED_CRITICAL_PAYLOAD, data: uint8s(type) };
  return new IkeError('unsupported', reason, refusal);
}

/** The time that AUTH_LIFETIME leaves until the next authentication (RFC 4478 §3). */
export function readAuthLifetimeMs(payloads: Payloads): number | undefined {
  const data = payloads.notification(Notify.AUTH_LIFETIME)?.data;
  return data?.length === 4 ? 1000 * Buffer.from(data).readUInt32BE() : undefined;
}

export interface Ke {
  readonly groupId: number;
  readonly value: Uint8Array;
}

export function kePayload({ transformId }: Group, value: Uint8Array): Payload {
  return { type: PayloadType.KE, body: concat(uint16(transformId), uint16(0), value) };
}

export function findKe(payloads: Payloads): Ke | undefined {
  const body = payloads.find(PayloadType.KE);
  if (body === undefined) return undefined;
  const reader = new Reader(body, 'the KE payload');
  const groupId = reader.uint16();
  reader.skip(2);
  return { groupId, value: reader.rest() };
}

export function readPublicValue(payloads: Payloads, group: Group): Uint8Array {
  const ke = findKe(payloads);
  if (ke?.groupId !== group.transformId) throw malformed(`no KE payload for ${group.keyword}`);
  return ke.value;
}

export function noncePayload(nonce: Uint8Array): Payload {
  return { type: PayloadType.Nonce, body: nonce };
}

export function readNonce(payloads: Payloads): Uint8Array {
  const nonce = payloads.require(PayloadType.Nonce);
  if (nonce.length >= MIN_NONCE_BYTES && nonce.length <= MAX_NONCE_BYTES) return concat(nonce);
  throw malformed(`a nonce of ${nonce.length} bytes`);
}

export function identityPayload(type: number, identity: Identity): Payload {
  return { type, body: concat(uint8s(identity.type, 0, 0, 0), identity.data) };
}

export function parseIdentityPayload(body: Uint8Array): Identity {
  const reader = new Reader(body, 'an ID payload');
  const [type] = reader.bytes(4);
  if (reader.remaining > MAX_IDENTITY_BYTES) throw malformed('an identity that is too long');
  return { type, data: concat(reader.rest()) };
}

export function authPayload({ method, data }: AuthPayload): Payload {
  return { type: PayloadType.AUTH, body: concat(uint8s(method, 0, 0, 0), data) };
}

export function parseAuth(body: Uint8Array): AuthPayload {
  const reader = new Reader(body, 'the AUTH payload');
  const [method] = reader.bytes(4);
  return { method, data: reader.rest() };
}

export function certificatePayload(der: Uint8Array): Payload {
  return { type: PayloadType.CERT, body: concat(uint8s(X509_SIGNATURE), der) };
}

export function readCertificates(payloads: Payloads): Uint8Array[] {
  const bodies = payloads.all(PayloadType.CERT).filter(([encoding]) => encoding === X509_SIGNATURE);
  return bodies.map((body) => concat(body.subarray(1)));
}

export function certificateRequestPayload(authorityHashes: readonly Uint8Array[]): Payload {
  return { type: PayloadType.CERTREQ, body: concat(uint8s(X509_SIGNATURE), ...authorityHashes) };
}

/** For an IKE SA there are no SPIs. */
export interface Deletion {
  readonly protocol: number;
  readonly spis: readonly number[];
}

export function deletePayload({ protocol, spis }: Deletion): Payload {
  const fields = uint8s(protocol, spis.length > 0 ? CHILD_SPI_BYTES : 0);
  return {
    type: PayloadType.Delete,
    body: concat(fields, uint16(spis.length), ...spis.map(uint32)),
  };
}

export function readDeletions(payloads: Payloads): Deletion[] {
  return payloads.all(PayloadType.Delete).map((body) => {
    const reader = new Reader(body, 'a Delete payload');
    const [protocol, spiBytes] = reader.bytes(2);
    const spis = new Reader(reader.bytes(reader.uint16() * spiBytes), 'a Delete payload');
    reader.end();
    const length = spiBytes === CHILD_SPI_BYTES ? spis.remaining / spiBytes : 0;
    return { protocol, spis: Array.from({ length }, () => spis.uint32()) };
  });
}

export function parseChildSpi(bytes: Uint8Array): number {
  const spi = bytes.length === CHILD_SPI_BYTES ? new Reader(bytes, 'an SPI').uint32() : 0;
  if (spi === 0) throw malformed('an invalid SPI for a Child SA');
  return spi;
}
