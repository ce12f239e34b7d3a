// The IP layer of a host: headers and checksums, and fragments in both directions.
import type { DropCounters, Verdict } from '../../ipsec/drops.js';
import { bytesToAddress } from '../../ipsec/ip/address.js';
import {
  checksumOf,
  sumWords,
  sumWithPseudoHeader,
  writePayloadChecksum,
} from '../../ipsec/ip/checksum.js';
import { Fragmenter } from '../../ipsec/ip/fragment.js';
import {
  addressLength,
  DEFAULT_HOP_LIMIT,
  DONT_FRAGMENT,
  finishHeader,
  IP_HEADER_BYTES,
  parseIp,
  sourceOffset,
} from '../../ipsec/ip/header.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import { Reassembler } from '../../ipsec/ip/reassembly.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import { Random } from '../../ipsec/random.js';
import type { FillRandom } from '../../ipsec/random.js';
import type { IpLayer, Path } from './tcp/tcp.js';

/** An interface, with the MTU of its roomiest tunnel. The engine tells of any that takes less. */
export interface Egress {
  readonly id: number;
  readonly mtu: number;
}

export interface IpOptions {
  readonly pool: PacketPool;
  readonly drops: DropCounters;
  readonly fillRandom: FillRandom;
  /** On any steady clock. */
  readonly now: () => number;
  readonly egressOf: (path: Path) => Egress | undefined;
  readonly hasRoomFor: (interfaceId: number, length: number) => boolean;
  /** Takes the packet over. */
  readonly transmit: (packet: Packet) => void;
}

const IPV6_MIN_MTU = 1280;
/** What is sent there is dropped, and counted. */
const NOWHERE: Egress = { id: -1, mtu: IPV6_MIN_MTU };
/** A route may offer 64 kB, as loopback does, but few buffers are that large. */
const MAX_MTU = 1500;
const MAX_PATH_MTUS = 1024;
/** RFC 8201 §4. */
const PATH_MTU_LIFETIME_MS = 600_000;

export class Ip implements IpLayer {
  readonly #options: IpOptions;
  readonly #random: Random;
  readonly #fragmenter: Fragmenter;
  readonly #reassembler: Reassembler;
  /** By IPv6 destination, oldest first. An IPv4 datagram is cut up on its way, as need be. */
  readonly #pathMtus = new Map<string, { mtu: number; untilMs: number }>();

  constructor(options: IpOptions) {
    const { pool, drops, fillRandom } = (this.#options = options);
    this.#random = new Random(fillRandom);
    this.#fragmenter = new Fragmenter(pool, this.#random);
    this.#reassembler = new Reassembler(pool, (reason, packets) => (drops[reason] += packets));
  }

  /**
   * After `pass` the packet is parsed, whole and sound. Every unicast address counts as ours, since
   * the engine delivers only what the selectors allow.
   */
  receive(packet: Packet): Verdict | 'stored' {
    const verdict = parseIp(packet);
    if (verdict !== 'pass') return verdict;
    const { view, start, family, payloadStart } = packet;
    if (family === 4 && checksumOf(sumWords(view, start, payloadStart)) !== 0)
      return 'bad_checksum';
    const source = start + sourceOffset(family);
    if (isGroup(packet, source) || isGroup(packet, source + addressLength(family)))
      return 'no_listener';
    if (packet.isFragment) {
      this.#reassembler.tick(this.#options.now());
      const outcome = this.#reassembler.add(packet, `#${packet.interfaceId}`);
      if (outcome !== 'pass') return outcome;
    }
    return hasSoundPayload(packet) ? 'pass' : 'bad_checksum';
  }

  mtu(path: Path): number {
    const mtu = Math.min((this.#options.egressOf(path) ?? NOWHERE).mtu, MAX_MTU);
    if (path.remote.length === 4) return mtu;
    const known = this.#pathMtus.get(bytesToAddress(path.remote));
    const isKnown = known !== undefined && known.untilMs > this.#options.now();
    return Math.max(IPV6_MIN_MTU, isKnown ? Math.min(mtu, known.mtu) : mtu);
  }

  lowerMtu(path: Path, mtu: number): void {
    if (path.remote.length === 4 || mtu < IPV6_MIN_MTU || mtu >= this.mtu(path)) return;
    const remote = bytesToAddress(path.remote);
    const [oldest] = this.#pathMtus.keys();
    if (!this.#pathMtus.delete(remote) && this.#pathMtus.size === MAX_PATH_MTUS)
      this.#pathMtus.delete(oldest);
    this.#pathMtus.set(remote, { mtu, untilMs: this.#options.now() + PATH_MTU_LIFETIME_MS });
  }

  /** Only TCP can act on a size error at once, so only its packets forbid fragments. */
  prepare(path: Path, protocol: number, payloadBytes: number): Packet | undefined {
    const { local, remote } = path;
    const { id } = this.#options.egressOf(path) ?? NOWHERE;
    const family = local.length === 4 ? 4 : 6;
    const headerBytes = IP_HEADER_BYTES[family];
    const length = headerBytes + payloadBytes;
    const packet = this.#options.hasRoomFor(id, length)
      ? this.#options.pool.take(length)
      : undefined;
    if (packet === undefined) return undefined;
    const { bytes, view, start } = packet;
    if (family === 4) {
      view.setUint32(start, 0x45000000);
      view.setUint16(start + 4, protocol === Protocol.Tcp ? 0 : this.#random.nextWord());
      view.setUint16(start + 6, protocol === Protocol.Tcp ? DONT_FRAGMENT : 0);
      bytes[start + 8] = DEFAULT_HOP_LIMIT;
    } else {
      view.setUint32(start, 0x60000000);
      bytes[start + 7] = DEFAULT_HOP_LIMIT;
    }
    bytes.set(local, start + sourceOffset(family));
    bytes.set(remote, start + sourceOffset(family) + local.length);
    packet.interfaceId = id;
    packet.family = family;
    packet.protocol = protocol;
    packet.protocolOffset = family === 4 ? 9 : 6;
    packet.headerBytes = headerBytes;
    packet.payloadStart = start + headerBytes;
    packet.end = start + length;
    packet.isFragment = packet.isLaterFragment = false;
    finishHeader(packet);
    return packet;
  }

  send(packet: Packet): void {
    const { transmit, drops, pool } = this.#options;
    writePayloadChecksum(packet);
    const isSmall = packet.length <= IPV6_MIN_MTU;
    if (packet.family === 4 || packet.protocol === Protocol.Tcp || isSmall) return transmit(packet);
    const { local: remote, remote: local } = pathOf(packet);
    const mtu = this.mtu({ local, remote });
    if (packet.length <= mtu) return transmit(packet);
    const outcome = this.#fragmenter.split(packet, mtu, transmit, undefined);
    if (outcome === 'taken') return;
    drops[outcome]++;
    pool.release(packet);
  }
}

/** The path on which a packet was received. */
export function pathOf({ bytes, start, family }: Packet): Path {
  const source = start + sourceOffset(family);
  const destination = source + addressLength(family);
  return {
    local: bytes.slice(destination, destination + addressLength(family)),
    remote: bytes.slice(source, destination),
  };
}

function isGroup({ bytes, family }: Packet, address: number): boolean {
  return bytes[address] >= (family === 4 ? 224 : 0xff);
}

function hasSoundPayload(packet: Packet): boolean {
  const { protocol, view, payloadStart, end } = packet;
  // Over IPv4, UDP may go without a checksum (RFC 768, RFC 8200 §8.1).
  if (
    protocol === Protocol.Udp &&
    payloadStart + 8 <= end &&
    view.getUint16(payloadStart + 6) === 0
  )
    return packet.family === 4;
  const hasChecksum =
    protocol === Protocol.Tcp ||
    protocol === Protocol.Udp ||
    protocol === Protocol.Icmp ||
    protocol === Protocol.Icmpv6;
  return !hasChecksum || checksumOf(sumWithPseudoHeader(packet)) === 0;
}
