// The packet thread's part of `espgate capture`: it picks a tunnel's outer packets, and if asked its
// keys, and sends them on as pcapng. It would rather lose a packet than wait for the reader.
import { hasIpsecHeader, ipsecProtocolOf, spiOf } from '../../../ipsec/datapath/locate.js';
import type { Engine } from '../../../ipsec/engine.js';
import type { Datagram } from '../../../ipsec/ike/api.js';
import { parseIp, sourceAddress } from '../../../ipsec/ip/header.js';
import type { Packet, PacketPool } from '../../../ipsec/packet.js';
import type { Child } from '../../../ipsec/sad/child.js';
import { asPacket } from '../../dataplane/outer-header.js';
import {
  CaptureDirection,
  noteBlock,
  packetBlockBytes,
  writePacketBlock,
} from '../pcap/capture-blocks.js';
import type { Note } from '../pcap/capture-blocks.js';
import { keyLinesOf } from './key-lines.js';

/** Holds the largest packet. */
const CHUNK_BYTES = 128 * 1024;
export const MAX_UNREAD_BYTES = 8 << 20;

export interface TapSettings {
  /** A tunnel and those that carry it. The last is the one on the wire. */
  readonly tunnels: readonly string[];
  /** The address of that one's peer, or `any`. */
  readonly remote: string;
  readonly withKeys: boolean;
  /** Another thread's tap says that the capture has ended, so this one reports only losses. */
  readonly isFurther?: boolean;
}

/** The packet path asks `isOn` first. A packet may be read during the call only. */
export class Taps {
  isOn = false;
  readonly #all = new Map<number, Tap>();

  constructor(
    private readonly engine: Engine,
    private readonly pool: PacketPool,
    private readonly tell: (event: { kind: 'tapped'; id: number; bytes: Uint8Array }) => void,
  ) {}

  /** Starts a tap, or lets it follow addresses that have changed. */
  update(id: number, settings: TapSettings): void {
    const tap =
      this.#all.get(id) ?? new Tap(settings, (bytes) => this.tell({ kind: 'tapped', id, bytes }));
    this.#all.set(id, tap);
    this.isOn = true;
    tap.peers = new Set([settings.remote]);
    for (const child of settings.tunnels.flatMap((name) => this.engine.childrenOf(name)))
      tap.take(child);
  }

  end(id: number): void {
    this.#all.get(id)?.end();
    this.#all.delete(id);
    this.isOn = this.#all.size > 0;
  }

  noteRead(id: number, bytes: number): void {
    const tap = this.#all.get(id);
    if (tap) tap.unreadBytes -= bytes;
  }

  installed(child: Child): void {
    for (const tap of this.#all.values()) tap.take(child);
  }

  sent(packet: Packet): void {
    this.#showToTunnel(packet.sa.child, packet, CaptureDirection.Out);
  }

  /** Before the engine has touched it. */
  received(packet: Packet): void {
    if (parseIp(packet) !== 'pass' || !hasIpsecHeader(packet)) return;
    const spi = spiOf(packet);
    const sa = this.engine.findInbound(ipsecProtocolOf(packet), spi);
    if (sa) this.#showToTunnel(sa.child, packet, CaptureDirection.In);
    else if (this.engine.isReserved(spi))
      this.#showToPeer(sourceAddress(packet), packet, CaptureDirection.In);
  }

  /** One that was received, and that no SA has turned out to know. An early one was shown already. */
  stray(packet: Packet): void {
    if (!this.engine.isReserved(packet.spi))
      this.#showToPeer(sourceAddress(packet), packet, CaptureDirection.In);
  }

  ike({ bytes, local, remote }: Datagram, direction: CaptureDirection): void {
    const [from, to] = direction === CaptureDirection.Out ? [local, remote] : [remote, local];
    const packet = asPacket(this.pool, { bytes, local: from, remote: to });
    if (packet === undefined) return;
    this.#showToPeer(remote.address, packet, direction);
    this.pool.release(packet);
  }

  #showToTunnel(child: Child | undefined, packet: Packet, direction: CaptureDirection): void {
    for (const tap of this.#all.values())
      if (tap.onWire === child?.policy.tunnel) tap.add(packet, direction);
  }

  /** Until a tunnel with `remote: any` has a peer, any caller may be the one. */
  #showToPeer(address: string, packet: Packet, direction: CaptureDirection): void {
    for (const tap of this.#all.values())
      if (tap.peers.has(address) || tap.peers.has('any')) tap.add(packet, direction);
  }
}

class Tap {
  readonly onWire: string;
  peers = new Set<string>();
  unreadBytes = 0;
  /** For which address of ours each child's keys were given. */
  readonly #revealed = new WeakMap<Child, string>();
  readonly #epochOffsetMs = Date.now() - performance.now();
  readonly #chunk = Buffer.alloc(CHUNK_BYTES);
  #filled = 0;
  #lost = 0;

  constructor(
    private readonly settings: TapSettings,
    private readonly send: (bytes: Uint8Array) => void,
  ) {
    this.onWire = settings.tunnels[settings.tunnels.length - 1];
  }

  take(child: Child): void {
    const { path, policy } = child;
    const { tunnels, withKeys } = this.settings;
    if (policy.tunnel === this.onWire) this.peers.add(path.remote);
    if (!withKeys || !tunnels.includes(policy.tunnel)) return;
    if (this.#revealed.get(child) === path.local) return;
    this.#revealed.set(child, path.local);
    this.#addNote({ keys: keyLinesOf(child) });
  }

  add({ bytes, start, end }: Packet, direction: CaptureDirection): void {
    if (this.unreadBytes > MAX_UNREAD_BYTES) return void this.#lost++;
    const blockBytes = packetBlockBytes(end - start);
    if (this.#filled + blockBytes > CHUNK_BYTES) this.#flush();
    if (this.#filled === 0) setImmediate(() => this.#flush());
    const epochMs = this.#epochOffsetMs + performance.now();
    writePacketBlock(this.#chunk, this.#filled, bytes.subarray(start, end), direction, epochMs);
    this.#filled += blockBytes;
  }

  end(): void {
    if (this.settings.isFurther && this.#lost === 0) this.#flush();
    else this.#addNote({ lost: this.#lost });
  }

  /** A note is never left out. */
  #addNote(note: Note): void {
    this.#flush();
    this.#sendCopy(noteBlock(note));
  }

  #flush(): void {
    if (this.#filled === 0) return;
    this.#sendCopy(this.#chunk.subarray(0, this.#filled));
    this.#chunk.fill(0, 0, this.#filled);
    this.#filled = 0;
  }

  #sendCopy(bytes: Uint8Array): void {
    this.unreadBytes += bytes.length;
    this.send(new Uint8Array(bytes));
  }
}
