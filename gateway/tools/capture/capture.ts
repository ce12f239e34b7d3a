// One `espgate capture`: it picks a tunnel's outer packets, and if asked its keys, for a reader.
import type { Socket } from 'node:net';
import { hasIpsecHeader, ipsecProtocolOf, spiOf } from '../../../ipsec/datapath/locate.js';
import type { Datagram } from '../../../ipsec/ike/api.js';
import { parseIp, sourceAddress } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { Child } from '../../../ipsec/sad/child.js';
import type { Sa } from '../../../ipsec/sad/sa.js';
import { Failure } from '../../failure.js';
import type { Gateway } from '../../gateway.js';
import { asPacket } from '../../tunnels/ike-transport.js';
import { CaptureDirection } from '../pcap/capture-blocks.js';
import { Feed } from './feed.js';
import { keyLinesOf } from './key-lines.js';
import type { Tap } from './taps.js';

const MAX_CAPTURES = 4;
const REVIEW_INTERVAL_MS = 250;

/** The tunnel and those that carry it. The last is the one on the wire. Throws if it cannot start. */
export function tunnelsToCapture(gateway: Gateway, name: string): string[] {
  gateway.tunnels.get(name);
  if (gateway.path.taps.all.length >= MAX_CAPTURES) {
    throw new Failure(`${MAX_CAPTURES} captures are running already. End one of them first.`);
  }
  const via = gateway.config.tunnels.find((tunnel) => tunnel.name === name)?.via;
  return via === undefined ? [name] : [name, ...tunnelsToCapture(gateway, via)];
}

export class Capture implements Tap {
  readonly #gateway: Gateway;
  readonly #tunnels: readonly string[];
  readonly #onWire: string;
  readonly #feed: Feed;
  readonly #timer = setInterval(() => this.#review(), REVIEW_INTERVAL_MS);
  /** For which address of ours each child's keys were given. Absent unless keys are asked for. */
  readonly #revealed?: WeakMap<Child, string>;
  #inbound = new Map<number, Sa>();
  #peers = new Set<string>();

  /** It runs until the reader ends its side, or the tunnel is removed. */
  constructor(gateway: Gateway, tunnels: readonly string[], reader: Socket, withKeys: boolean) {
    this.#gateway = gateway;
    this.#tunnels = tunnels;
    this.#onWire = tunnels[tunnels.length - 1];
    this.#feed = new Feed(reader);
    this.#revealed = withKeys ? new WeakMap() : undefined;
    gateway.path.taps.add(this);
    gateway.path.tunnelCounters.listeners.add(this.#onChild);
    reader.on('end', this.#stop).on('close', this.#stop).resume();
    if (reader.readable) this.#review();
    else this.#stop();
  }

  sent(packet: Packet): void {
    if (packet.sa.child?.policy.tunnel === this.#onWire) this.#add(packet, CaptureDirection.Out);
  }

  received(packet: Packet): void {
    if (parseIp(packet) !== 'pass' || !hasIpsecHeader(packet)) return;
    const sa = this.#inbound.get(inboundKey(ipsecProtocolOf(packet), spiOf(packet)));
    if (sa?.isRetired === false) this.#add(packet, CaptureDirection.In);
  }

  stray(packet: Packet): void {
    if (this.#isPeer(sourceAddress(packet))) this.#add(packet, CaptureDirection.In);
  }

  ike({ bytes, local, remote }: Datagram, direction: CaptureDirection): void {
    if (!this.#isPeer(remote.address)) return;
    const { pool } = this.#gateway.path;
    const [from, to] = direction === CaptureDirection.Out ? [local, remote] : [remote, local];
    const packet = asPacket(pool, { bytes, local: from, remote: to });
    if (packet === undefined) return;
    this.#add(packet, direction);
    pool.release(packet);
  }

  #add({ bytes, start, end }: Packet, direction: CaptureDirection): void {
    this.#feed.addPacket(bytes.subarray(start, end), direction);
  }

  /** Until a tunnel with `remote: any` has a peer, any caller may be the one. */
  #isPeer(address: string): boolean {
    return this.#peers.has(address) || this.#peers.has('any');
  }

  /** IKE is in mid-change here, so it is not asked anything. */
  readonly #onChild = (child: Child): void => {
    if (this.#tunnels.includes(child.policy.tunnel)) this.#take(child);
  };

  #take(child: Child): void {
    const { path, inbound, policy } = child;
    if (policy.tunnel === this.#onWire) {
      for (const sa of inbound) this.#inbound.set(inboundKey(sa.protocol, sa.spi), sa);
      this.#peers.add(path.remote);
    }
    if (this.#revealed === undefined || this.#revealed.get(child) === path.local) return;
    this.#revealed.set(child, path.local);
    this.#feed.addNote({ keys: keyLinesOf(child) });
  }

  /** Follows addresses that change, and forgets the SAs that are gone. */
  #review(): void {
    const { tunnels, path } = this.#gateway;
    if (!this.#tunnels.every((name) => tunnels.has(name))) return this.#stop();
    this.#peers = new Set([tunnels.get(this.#onWire).status().remote]);
    this.#inbound = new Map();
    for (const child of this.#tunnels.flatMap((name) => path.tunnelCounters.childrenOf(name))) {
      this.#take(child);
    }
  }

  readonly #stop = (): void => {
    const { tunnelCounters, taps } = this.#gateway.path;
    if (!tunnelCounters.listeners.delete(this.#onChild)) return;
    taps.remove(this);
    clearInterval(this.#timer);
    this.#feed.end();
  };
}

/** ESP and AH may have the same SPI. */
function inboundKey(protocol: number, spi: number): number {
  return protocol === Protocol.Esp ? spi : spi + protocol * 2 ** 32;
}
