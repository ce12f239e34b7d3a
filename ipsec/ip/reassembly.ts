// Putting fragments together (RFC 791 §3.2, RFC 8200 §4.5). A slow path: it allocates, within limits.
import type { DropReason, Verdict } from '../drops.js';
import type { Packet, PacketPool } from '../packet.js';
import { countLeading } from '../spd/selector-index.js';
import {
  destinationAddress,
  Ecn,
  ECN_MASK,
  extensionHeaderBytes,
  finishHeader,
  FRAGMENT_HEADER_BYTES,
  FRAGMENT_OFFSET_MASK,
  IPV6_HEADER_BYTES,
  MORE_FRAGMENTS,
  parseIp,
  sourceAddress,
} from './header.js';
import { Protocol } from './protocols.js';

/** Each holds at most 64 kB. */
export const MAX_DATAGRAMS = 256;
export const MAX_FRAGMENTS = 256;
export const REASSEMBLY_TIMEOUT_MS = 30_000;

interface Fragment {
  readonly id: number;
  readonly offset: number;
  readonly isLast: boolean;
  /** The part that every fragment repeats, and the protocol that follows it. */
  readonly headerBytes: number;
  readonly protocolOffset: number;
  readonly protocol: number;
  readonly data: Uint8Array;
}

interface Datagram {
  readonly key: string;
  readonly scope: string;
  readonly deadlineMs: number;
  /** By offset. None overlaps another. */
  readonly fragments: Fragment[];
  receivedBytes: number;
  totalBytes?: number;
  first?: { readonly fragment: Fragment; readonly header: Uint8Array };
  sawCongestion: boolean;
  sawNotCapable: boolean;
}

export class Reassembler {
  /** Both are oldest first. */
  readonly #datagrams = new Map<string, Datagram>();
  readonly #scopes = new Map<string, Set<Datagram>>();
  readonly #pool: PacketPool;
  readonly #count: (reason: DropReason, packets: number) => void;
  #nowMs = 0;

  /** `count` hears of stored fragments that are given up. */
  constructor(pool: PacketPool, count: (reason: DropReason, packets: number) => void) {
    this.#pool = pool;
    this.#count = count;
  }

  /**
   * After `stored` the packet has been released. After `pass` it is the whole datagram, parsed.
   * Fragments from different scopes, such as two tunnels, are never joined.
   */
  add(packet: Packet, scope: string): Verdict | 'stored' {
    const fragment = packet.family === 4 ? readIpv4(packet) : readIpv6(packet);
    const protocol = packet.family === 4 ? fragment.protocol : 0;
    const addresses = `${sourceAddress(packet)} ${destinationAddress(packet)}`;
    const key = `${addresses} ${protocol} ${fragment.id} ${scope}`;
    const datagram = this.#datagrams.get(key) ?? this.#open(key, scope);

    const place = countLeading(datagram.fragments, (other) => endOf(other) <= fragment.offset);
    const next = datagram.fragments.at(place);
    // The network may double a fragment; any other overlap voids the datagram (RFC 8200 §4.5).
    if (next && isSamePlace(next, fragment)) return 'bad_fragment';
    if (!fits(datagram, fragment, next)) {
      this.#abandon(datagram, 'bad_fragment');
      return 'bad_fragment';
    }
    datagram.fragments.splice(place, 0, fragment);
    record(datagram, fragment, packet);
    if (datagram.first === undefined || datagram.receivedBytes !== datagram.totalBytes) {
      this.#pool.release(packet);
      return 'stored';
    }
    this.#close(datagram);
    return this.#assemble(packet, datagram, datagram.first);
  }

  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    for (const datagram of this.#datagrams.values()) {
      if (datagram.deadlineMs > nowMs) break;
      this.#abandon(datagram, 'reassembly_abandoned');
    }
  }

  #open(key: string, scope: string): Datagram {
    if (this.#datagrams.size === MAX_DATAGRAMS) this.#evict();
    const deadlineMs = this.#nowMs + REASSEMBLY_TIMEOUT_MS;
    const datagram = {
      key,
      scope,
      deadlineMs,
      fragments: [],
      receivedBytes: 0,
      sawCongestion: false,
      sawNotCapable: false,
    };
    this.#datagrams.set(key, datagram);
    this.#scopes.set(scope, (this.#scopes.get(scope) ?? new Set<Datagram>()).add(datagram));
    return datagram;
  }

  /** The scope that holds the most pays, so no stranger or peer can crowd out another tunnel. */
  #evict(): void {
    const [oldest] = [...this.#scopes.values()].reduce((a, b) => (b.size > a.size ? b : a));
    this.#abandon(oldest, 'reassembly_abandoned');
  }

  #close(datagram: Datagram): void {
    this.#datagrams.delete(datagram.key);
    const neighbours = this.#scopes.get(datagram.scope);
    neighbours?.delete(datagram);
    if (neighbours?.size === 0) this.#scopes.delete(datagram.scope);
  }

  #abandon(datagram: Datagram, reason: DropReason): void {
    this.#close(datagram);
    this.#count(reason, datagram.fragments.length);
  }

  #assemble(packet: Packet, datagram: Datagram, first: Required<Datagram>['first']): Verdict {
    // A congestion mark must survive, but not on a packet that cannot carry it (RFC 3168 §5.3).
    if (datagram.sawCongestion && datagram.sawNotCapable) return 'ecn_congestion';
    const { header, fragment } = first;
    const length = header.length + datagram.receivedBytes;
    const room = this.#pool.makeRoom(packet, 0, length - packet.length);
    if (room !== 'pass') return room;

    const { bytes, view, start } = packet;
    bytes.set(header, start);
    for (const { data, offset } of datagram.fragments)
      bytes.set(data, start + header.length + offset);
    if (packet.family === 4) view.setUint16(start + 6, 0);
    if (datagram.sawCongestion) bytes[start + 1] |= Ecn.Congestion << (packet.family === 4 ? 0 : 4);
    packet.end = start + length;
    packet.headerBytes = header.length;
    packet.protocolOffset = fragment.protocolOffset;
    packet.protocol = fragment.protocol;
    if (finishHeader(packet) !== 'pass' || parseIp(packet) !== 'pass' || packet.isFragment) {
      return 'bad_fragment';
    }
    packet.mayFragment = true;
    return 'pass';
  }
}

function readIpv4({ bytes, view, start, end, headerBytes, protocol }: Packet): Fragment {
  const field = view.getUint16(start + 6);
  return {
    id: view.getUint16(start + 4),
    offset: (field & FRAGMENT_OFFSET_MASK) * 8,
    isLast: (field & MORE_FRAGMENTS) === 0,
    headerBytes,
    protocolOffset: 9,
    protocol,
    data: bytes.slice(start + headerBytes, end),
  };
}

function readIpv6({ bytes, view, start, end }: Packet): Fragment {
  let protocolOffset = 6;
  let at = start + IPV6_HEADER_BYTES;
  while (bytes[start + protocolOffset] !== Protocol.Fragment) {
    const type = bytes[start + protocolOffset];
    protocolOffset = at - start;
    at += extensionHeaderBytes(bytes, at, type);
  }
  const field = view.getUint16(at + 2);
  return {
    id: view.getUint32(at + 4),
    offset: field & ~7,
    isLast: (field & 1) === 0,
    headerBytes: at - start,
    protocolOffset,
    protocol: bytes[at],
    data: bytes.slice(at + FRAGMENT_HEADER_BYTES, end),
  };
}

function endOf(fragment: Fragment): number {
  return fragment.offset + fragment.data.length;
}

function isSamePlace(a: Fragment, b: Fragment): boolean {
  return a.offset === b.offset && a.data.length === b.data.length;
}

/** `next` is the first that does not lie wholly before the fragment. */
function fits({ fragments, totalBytes }: Datagram, fragment: Fragment, next?: Fragment): boolean {
  const end = endOf(fragment);
  if (fragments.length === MAX_FRAGMENTS || fragment.data.length === 0) return false;
  if (end > (totalBytes ?? 0xffff) || (!fragment.isLast && end % 8 !== 0)) return false;
  if (fragment.isLast && totalBytes !== undefined) return false;
  return next === undefined || (next.offset >= end && !fragment.isLast);
}

function record(datagram: Datagram, fragment: Fragment, packet: Packet): void {
  datagram.receivedBytes += fragment.data.length;
  datagram.sawCongestion ||= (packet.trafficClass & ECN_MASK) === Ecn.Congestion;
  datagram.sawNotCapable ||= (packet.trafficClass & ECN_MASK) === Ecn.NotCapable;
  if (fragment.isLast) datagram.totalBytes = endOf(fragment);
  if (fragment.offset > 0) return;
  const header = packet.bytes.slice(packet.start, packet.start + fragment.headerBytes);
  datagram.first = { fragment, header };
}
