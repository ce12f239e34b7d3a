// RADIUS packets, as a client makes and checks them (RFC 2865 §3, RFC 2866 §3, RFC 3579 §3.2).
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';

// prettier-ignore
export const RadiusCode = {
  AccessRequest: 1, AccessAccept: 2, AccessReject: 3, AccountingRequest: 4, AccountingResponse: 5,
  AccessChallenge: 11,
} as const;

export const Attribute = {
  UserName: 1,
  ServiceType: 6,
  FramedIpAddress: 8,
  FramedMtu: 12,
  State: 24,
  Class: 25,
  VendorSpecific: 26,
  SessionTimeout: 27,
  CalledStationId: 30,
  CallingStationId: 31,
  NasIdentifier: 32,
  AcctStatusType: 40,
  AcctInputOctets: 42,
  AcctOutputOctets: 43,
  AcctSessionId: 44,
  AcctSessionTime: 46,
  AcctInputPackets: 47,
  AcctOutputPackets: 48,
  AcctTerminateCause: 49,
  AcctInputGigawords: 52,
  AcctOutputGigawords: 53,
  EventTimestamp: 55,
  NasPortType: 61,
  EapMessage: 79,
  MessageAuthenticator: 80,
  AcctInterimInterval: 85,
  FramedIpv6Address: 168,
} as const;

export const MAX_PACKET_BYTES = 4096;
export const MAX_VALUE_BYTES = 253;
export const DIGEST_BYTES = 16;
const AUTHENTICATOR_AT = 4;
const HEADER_BYTES = AUTHENTICATOR_AT + DIGEST_BYTES;
const ZEROS = Buffer.alloc(DIGEST_BYTES);

const ANSWERS: Readonly<Record<number, readonly number[]>> = {
  [RadiusCode.AccessRequest]: [
    RadiusCode.AccessAccept,
    RadiusCode.AccessReject,
    RadiusCode.AccessChallenge,
  ],
  [RadiusCode.AccountingRequest]: [RadiusCode.AccountingResponse],
};

/** A number goes as 32 bits. */
export type Field = readonly [type: number, value: Uint8Array | string | number];
type Parsed = readonly [type: number, value: Buffer];

/** An answer that is authentic. */
export class Answer {
  constructor(
    readonly code: number,
    private readonly attributes: readonly Parsed[],
    private readonly request: Buffer,
    private readonly secret: Uint8Array,
  ) {}

  all(type: number): Buffer[] {
    return this.attributes.filter(([each]) => each === type).map(([, value]) => value);
  }

  number(type: number): number | undefined {
    const value = this.all(type).at(0);
    return value?.length === 4 ? value.readUInt32BE() : undefined;
  }

  /** MS-MPPE-Send-Key or MS-MPPE-Recv-Key (RFC 2548 §2.4.2). */
  hiddenKey(vendor: number, type: number): Buffer | undefined {
    const [, value] =
      this.all(Attribute.VendorSpecific)
        .filter((each) => each.length > 4 && each.readUInt32BE() === vendor)
        .flatMap((each) => parseAttributes(each.subarray(4)) ?? [])
        .find(([each]) => each === type) ?? [];
    if (!value || value.length % DIGEST_BYTES !== 2) return undefined;
    const [salt, hidden] = [value.subarray(0, 2), value.subarray(2)];
    const plain = Buffer.alloc(hidden.length);
    let chain: Buffer = Buffer.concat([authenticatorOf(this.request), salt]);
    for (let start = 0; start < hidden.length; start += DIGEST_BYTES) {
      const mask = md5(this.secret, chain);
      chain = hidden.subarray(start, start + DIGEST_BYTES);
      chain.forEach((byte, index) => (plain[start + index] = byte ^ mask[index]));
    }
    return plain[0] > 0 && plain[0] < plain.length ? plain.subarray(1, 1 + plain[0]) : undefined;
  }
}

/** `random` has the identifier and the Request Authenticator. */
export function accessRequest(
  fields: readonly Field[],
  secret: Uint8Array,
  random: Uint8Array,
): Buffer {
  const all: Field[] = [[Attribute.MessageAuthenticator, ZEROS], ...fields];
  const packet = encode(RadiusCode.AccessRequest, random[0], random.subarray(1), all);
  packet.set(createHmac('md5', secret).update(packet).digest(), HEADER_BYTES + 2);
  return packet;
}

export function accountingRequest(
  fields: readonly Field[],
  secret: Uint8Array,
  id: number,
): Buffer {
  const packet = encode(RadiusCode.AccountingRequest, id, ZEROS, fields);
  packet.set(md5(packet, secret), AUTHENTICATOR_AT);
  return packet;
}

/** Gives what is wrong with a datagram that is not the answer. */
export function openAnswer(datagram: Buffer, request: Buffer, secret: Uint8Array): Answer | string {
  const length = datagram.length < HEADER_BYTES ? 0 : datagram.readUInt16BE(2);
  if (length < HEADER_BYTES || length > Math.min(datagram.length, MAX_PACKET_BYTES))
    return 'has a wrong length';
  const [code, id] = datagram;
  if (id !== request[1] || !ANSWERS[request[0]].includes(code)) return 'does not fit the request';
  // Both digests are of the answer with the request's authenticator in it.
  const signed = Buffer.from(datagram.subarray(0, length));
  signed.set(authenticatorOf(request), AUTHENTICATOR_AT);
  if (!timingSafeEqual(md5(signed, secret), authenticatorOf(datagram)))
    return 'is signed with another secret';
  const attributes = parseAttributes(signed.subarray(HEADER_BYTES));
  if (!attributes) return 'has a malformed attribute';
  const answer = new Answer(code, attributes, request, secret);
  if (code === RadiusCode.AccountingResponse) return answer;
  // The Response Authenticator alone can be forged by an MD5 collision (CVE-2024-3596).
  const [field, ...more] = answer.all(Attribute.MessageAuthenticator);
  if (field?.length !== DIGEST_BYTES || more.length > 0) return 'lacks a Message-Authenticator';
  const given = Buffer.from(field);
  field.fill(0);
  const isAuthentic = timingSafeEqual(createHmac('md5', secret).update(signed).digest(), given);
  return isAuthentic ? answer : 'has a wrong Message-Authenticator';
}

function parseAttributes(bytes: Buffer): Parsed[] | undefined {
  const attributes: Parsed[] = [];
  for (let start = 0; start < bytes.length; start += bytes[start + 1]) {
    const length = bytes.at(start + 1) ?? 0;
    if (length < 2 || start + length > bytes.length) return undefined;
    attributes.push([bytes[start], bytes.subarray(start + 2, start + length)]);
  }
  return attributes;
}

function encode(
  code: number,
  id: number,
  authenticator: Uint8Array,
  fields: readonly Field[],
): Buffer {
  const attributes = fields.flatMap(([type, value]) => {
    const bytes = bytesOf(value);
    if (bytes.length > MAX_VALUE_BYTES) throw new RangeError(`attribute ${type} is too long`);
    // An empty attribute must be left out (RFC 2865 §5).
    return bytes.length > 0 ? [Uint8Array.of(type, 2 + bytes.length), bytes] : [];
  });
  const packet = Buffer.concat([Uint8Array.of(code, id, 0, 0), authenticator, ...attributes]);
  packet.writeUInt16BE(Math.min(packet.length, 0xffff), 2);
  return packet;
}

function bytesOf(value: Field[1]): Uint8Array {
  if (typeof value === 'string') return Buffer.from(value);
  if (typeof value !== 'number') return value;
  return Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
}

function authenticatorOf(packet: Buffer): Buffer {
  return packet.subarray(AUTHENTICATOR_AT, HEADER_BYTES);
}

function md5(first: Uint8Array, second: Uint8Array): Buffer {
  return createHash('md5').update(first).update(second).digest();
}
