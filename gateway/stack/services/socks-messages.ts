// The messages of SOCKS 5 (RFC 1928), and of its login with a password (RFC 1929).
import type { ListenAddress } from '../../../config/model.js';
import { bytesToAddress } from '../../../ipsec/ip/address.js';

export const VERSION = 5;
export const LOGIN_VERSION = 1;
export const Method = { None: 0, Password: 2, Unacceptable: 0xff } as const;
export const Command = { Connect: 1, UdpAssociate: 3 } as const;
const AddressType = { Ipv4: 1, Name: 3, Ipv6: 4 } as const;

export const Reply = {
  Succeeded: 0,
  Failure: 1,
  NotAllowed: 2,
  NetworkUnreachable: 3,
  HostUnreachable: 4,
  Refused: 5,
  BadCommand: 7,
  BadAddressType: 8,
} as const;

/** A message and how many bytes it took, or why there is none. */
export type Parsed<Message> = (Message & { readonly length: number }) | 'incomplete' | 'invalid';

export function parseGreeting(bytes: Buffer): Parsed<{ methods: Buffer }> {
  if (bytes.length > 0 && bytes[0] !== VERSION) return 'invalid';
  const methods = countedAt(bytes, 1);
  return methods ? { methods, length: 2 + methods.length } : 'incomplete';
}

export function parseLogin(bytes: Buffer): Parsed<{ user: Buffer; password: Buffer }> {
  if (bytes.length > 0 && bytes[0] !== LOGIN_VERSION) return 'invalid';
  const user = countedAt(bytes, 1);
  const password = user && countedAt(bytes, 2 + user.length);
  if (!user || !password) return 'incomplete';
  return { user, password, length: 3 + user.length + password.length };
}

export function parseRequest(bytes: Buffer): Parsed<ListenAddress & { command: number }> {
  if (bytes.length > 0 && bytes[0] !== VERSION) return 'invalid';
  const address = parseAddress(bytes);
  return typeof address === 'string' ? address : { ...address, command: bytes[1] };
}

/** The datagram follows. We take no fragments, which RFC 1928 §7 allows. */
export function parseUdpHeader(bytes: Buffer): Parsed<ListenAddress> {
  return bytes[2] === 0 ? parseAddress(bytes) : 'invalid';
}

export function encodeReply(
  reply: number,
  address: Uint8Array = new Uint8Array(4),
  port = 0,
): Buffer {
  return Buffer.from([VERSION, reply, 0, ...encodeAddress(address, port)]);
}

export function encodeUdpHeader(address: Uint8Array, port: number): Buffer {
  return Buffer.from([0, 0, 0, ...encodeAddress(address, port)]);
}

function encodeAddress(address: Uint8Array, port: number): number[] {
  const type = address.length === 4 ? AddressType.Ipv4 : AddressType.Ipv6;
  return [type, ...address, port >> 8, port & 0xff];
}

/** It starts at the fourth byte of any message that has one. */
function parseAddress(bytes: Buffer): Parsed<ListenAddress> {
  if (bytes.length < 5) return 'incomplete';
  const type = bytes[3];
  const isName = type === AddressType.Name;
  if (!isName && type !== AddressType.Ipv4 && type !== AddressType.Ipv6) return 'invalid';
  const end = isName ? 5 + bytes[4] : 4 + (type === AddressType.Ipv4 ? 4 : 16);
  if (bytes.length < end + 2) return 'incomplete';
  const host = isName ? bytes.toString('latin1', 5, end) : bytesToAddress(bytes.subarray(4, end));
  return { host, port: bytes.readUInt16BE(end), length: end + 2 };
}

/** The bytes that the one at `at` counts, if they have all come. */
function countedAt(bytes: Buffer, at: number): Buffer | undefined {
  if (bytes.length <= at || bytes.length < at + 1 + bytes[at]) return undefined;
  return bytes.subarray(at + 1, at + 1 + bytes[at]);
}
