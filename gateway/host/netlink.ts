// Netlink sockets, and what espgate reads of their messages. The numbers and offsets are those of
// linux/netlink.h, linux/rtnetlink.h and linux/netfilter/nf_tables.h.
import { closeSync, readSync, writeSync } from 'node:fs';
import { endianness } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ADDRESS_BITS } from '../../ipsec/ip/address.js';
import { anyAddress } from '../../ipsec/spd/ranges.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { loadPacketIo } from '../dataplane/addon.js';
import { codeOf } from '../failure.js';
import { HostError } from './setup.js';

export const NETLINK_ROUTE = 0;
export const NETLINK_NETFILTER = 12;

export const NFTABLES_GROUP = 7;

export const Group = {
  Link: 1,
  Ipv4Address: 5,
  Ipv4Route: 7,
  Ipv4Rule: 8,
  Ipv6Address: 9,
  Ipv6Route: 11,
  Ipv6Rule: 19,
  NextHop: 32,
} as const;

export const Message = {
  Error: 2,
  Done: 3,
  NewLink: 16,
  DeleteLink: 17,
  DeleteAddress: 21,
  NewRoute: 24,
  DeleteRoute: 25,
  GetRoute: 26,
  DeleteRule: 33,
  DeleteNextHop: 105,
  GetObject: 0xa13,
} as const;

const Attribute = {
  Destination: 1,
  Device: 4,
  Gateway: 5,
  Metric: 6,
  Multipath: 9,
  Table: 15,
  Via: 18,
};
const ObjectAttribute = { Table: 1, Name: 2, Data: 4 };
const COUNTER_PACKETS = 2;
/** An attribute's type without its flags. */
const ATTRIBUTE_TYPE = 0x3fff;
/** `struct nfgenmsg` for NFPROTO_INET. */
const INET_HEADER = Buffer.of(1, 0, 0, 0);
const Offset = { Type: 4, Flags: 6, Body: 16, LinkIndex: 20 };
const RouteOffset = { Length: 17, Tos: 19, Table: 20, Protocol: 21, Kind: 23, Flags: 24, End: 28 };
const HOP_HEADER_BYTES = 8;
const FAMILY_OF: Partial<Record<number, 4 | 6>> = { 2: 4, 10: 6 };
const DUMP_REQUEST = 0x301;
const REPLACES = 0x100;
const CLONED = 0x200;
const MAIN_TABLE = 254;
const UNICAST = 1;
const THROW = 9;

/** More than a socket's buffer holds by default. */
const MAX_READS = 1024;

const ORDER = endianness();
/** The kernel sends no more at once. */
const buffer = Buffer.alloc(32 * 1024);

export interface KernelRoute {
  readonly table: number;
  /** It sends the lookup on to the next rule. */
  readonly isThrow: boolean;
  readonly range: Selector;
  /** The same for routes that replace each other. */
  readonly key: string;
  /** The index of each next hop's device, by a name for the hop. */
  readonly hops: ReadonlyMap<string, number>;
  readonly isReplacement: boolean;
}

export function listen(protocol: number, groups: readonly number[]): number {
  const mask = groups.reduce((bits, group) => bits | (1 << (group - 1)), 0);
  return loadPacketIo().openNetlink(protocol, mask);
}

/** Hands on each message that waits, for the time of the call. False if some may be lost. */
export function drain(fd: number, onMessage: (message: Buffer) => void): boolean {
  let isComplete = true;
  for (let reads = 0; reads < MAX_READS; reads++) {
    try {
      for (const message of receive(fd)) onMessage(message);
    } catch (error) {
      if (codeOf(error) === 'EAGAIN') return isComplete;
      if (codeOf(error) !== 'ENOBUFS') throw error;
      isComplete = false;
    }
  }
  return false;
}

/** Hands on the routes of every table, for as long as `onRoute` returns true. */
export function dumpRoutes(onRoute: (message: Buffer) => boolean): Promise<void> {
  const body = Buffer.alloc(RouteOffset.End - Offset.Body);
  return dump(NETLINK_ROUTE, Message.GetRoute, body, onRoute);
}

/** The packets of each named counter in a table of the family `inet`. nft would read far more. */
export async function readCounters(table: string): Promise<Map<string, number>> {
  const counters = new Map<string, number>();
  const textOf = (bytes?: Buffer): string => bytes?.toString().slice(0, -1) ?? '';
  await dump(NETLINK_NETFILTER, Message.GetObject, INET_HEADER, (message) => {
    const object = attributesOf(message.subarray(Offset.Body + INET_HEADER.length));
    const data = object.get(ObjectAttribute.Data);
    if (!data || textOf(object.get(ObjectAttribute.Table)) !== table) return true;
    const packets = attributesOf(data).get(COUNTER_PACKETS);
    if (packets?.length === 8)
      counters.set(textOf(object.get(ObjectAttribute.Name)), Number(packets.readBigUInt64BE()));
    return true;
  });
  return counters;
}

async function dump(
  protocol: number,
  type: number,
  body: Buffer,
  onMessage: (message: Buffer) => boolean,
): Promise<void> {
  const request = Buffer.concat([Buffer.alloc(Offset.Body), body]);
  request[`writeUInt32${ORDER}`](request.length);
  request[`writeUInt16${ORDER}`](type, Offset.Type);
  request[`writeUInt16${ORDER}`](DUMP_REQUEST, Offset.Flags);
  const fd = listen(protocol, []);
  try {
    writeSync(fd, request);
    // Each read makes the kernel queue the next part, so none has to wait.
    for (; ; await nextTurn()) {
      for (const message of receive(fd)) {
        if (typeOf(message) === Message.Done || typeOf(message) === Message.Error) {
          const code = message[`readInt32${ORDER}`](Offset.Body);
          const subject = protocol === NETLINK_ROUTE ? 'routes' : 'counters';
          if (code < 0)
            throw new HostError(`the kernel cannot list its ${subject} (errno ${-code})`);
          return;
        }
        if (!onMessage(message)) return;
      }
    }
  } finally {
    closeSync(fd);
  }
}

export function typeOf(message: Buffer): number {
  return uint16(message, Offset.Type);
}

export function linkIndexOf(message: Buffer): number {
  return uint32(message, Offset.LinkIndex);
}

export function routeProtocolOf(message: Buffer): number {
  return message[RouteOffset.Protocol];
}

/** Undefined for a route of another table, and for one whose range is not wanted. */
export function parseMainRoute(
  message: Buffer,
  isWanted: (range: Selector) => boolean,
): KernelRoute | undefined {
  return message[RouteOffset.Table] === MAIN_TABLE ? parseRoute(message, isWanted) : undefined;
}

export function parseRoute(
  message: Buffer,
  isWanted: (range: Selector, table: number) => boolean,
): KernelRoute | undefined {
  const family = FAMILY_OF[message[Offset.Body]];
  const isCloned = (uint32(message, RouteOffset.Flags) & CLONED) !== 0;
  if (!family || isCloned) return undefined;
  const attributes = attributesOf(message.subarray(RouteOffset.End));
  const destination = attributes.get(Attribute.Destination)?.toString('hex') ?? '0';
  const length = message[RouteOffset.Length];
  const first = BigInt(`0x${destination}`);
  const last = first | ((1n << BigInt(ADDRESS_BITS[family] - length)) - 1n);
  const range = { ...anyAddress(family), first, last };
  const wideTable = attributes.get(Attribute.Table);
  const table = wideTable ? uint32(wideTable, 0) : message[RouteOffset.Table];
  if (!isWanted(range, table)) return undefined;
  const metric = attributes.get(Attribute.Metric)?.toString('hex');
  return {
    table,
    isThrow: message[RouteOffset.Kind] === THROW,
    range,
    key: [family, destination, length, message[RouteOffset.Tos], metric].join(),
    hops: new Map(message[RouteOffset.Kind] === UNICAST ? hopsOf(attributes) : []),
    isReplacement: (uint16(message, Offset.Flags) & REPLACES) !== 0,
  };
}

function hopsOf(route: Map<number, Buffer>): [name: string, device: number][] {
  const hop = (device: number, attributes: typeof route): [string, number] => {
    const gateway = attributes.get(Attribute.Gateway) ?? attributes.get(Attribute.Via);
    return [`${device} ${gateway?.toString('hex')}`, device];
  };
  const [device, multipath] = [route.get(Attribute.Device), route.get(Attribute.Multipath)];
  if (!multipath) return device ? [hop(uint32(device, 0), route)] : [];
  return split(multipath, uint16).map((one) =>
    hop(uint32(one, 4), attributesOf(one.subarray(HOP_HEADER_BYTES))),
  );
}

function attributesOf(bytes: Buffer): Map<number, Buffer> {
  return new Map(
    split(bytes, uint16).map((one) => [uint16(one, 2) & ATTRIBUTE_TYPE, one.subarray(4)]),
  );
}

function receive(fd: number): Buffer[] {
  return split(buffer.subarray(0, readSync(fd, buffer)), uint32);
}

/** Messages, attributes and next hops all begin with their length, and are aligned to four bytes. */
function split(bytes: Buffer, readLength: typeof uint16): Buffer[] {
  const records: Buffer[] = [];
  for (let start = 0; start + 4 <= bytes.length;) {
    const length = Math.max(readLength(bytes, start), 4);
    records.push(bytes.subarray(start, start + length));
    start += (length + 3) & ~3;
  }
  return records;
}

function uint16(bytes: Buffer, offset: number): number {
  return ORDER === 'LE' ? bytes.readUInt16LE(offset) : bytes.readUInt16BE(offset);
}

function uint32(bytes: Buffer, offset: number): number {
  return ORDER === 'LE' ? bytes.readUInt32LE(offset) : bytes.readUInt32BE(offset);
}
