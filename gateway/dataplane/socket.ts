// Reads and writes one outer socket.
import { constants } from 'node:os';
import type { Datagram } from '../../ipsec/ike/api.js';
import { SPI_REACH_BYTES, spiAt } from '../../ipsec/datapath/locate.js';
import { bytesToAddress } from '../../ipsec/ip/address.js';
import type { Family } from '../../ipsec/ip/address.js';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { ICMP_HEADER_BYTES } from '../../ipsec/ip/icmp.js';
import {
  IKE_PORT,
  KEEPALIVE_BYTE,
  NON_ESP_MARKER_BYTES,
  Protocol,
} from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import type { Locks } from '../../ipsec/sad/locks.js';
import { MAX_BATCH_FRAMES } from './addon.js';
import type { Dataplane, Source } from './dataplane.js';
import { BATCH_BYTES } from './inbox.js';
import { Outbox } from './outbox.js';
import { addressesOf, payloadStartOf, protocolOf } from './outer-header.js';
import { Turns } from './turns.js';

const { EAGAIN, EMSGSIZE, ENOBUFS } = constants.errno;

/** Such a socket sends packets of any protocol, header included, and receives none. */
export const IPPROTO_RAW = 255;
export const PACKET_TOO_BIG = 2;

export interface SocketDescription {
  readonly fd: number;
  readonly family: Family;
  readonly protocol: number;
  /** 0 unless it is UDP. */
  readonly port: number;
  /** A spare sends only for peers that are moved to it. With `help` it is another thread's, to read. */
  readonly role?: 'spare' | 'help';
  /** For `Turns`, where several threads may read it. */
  readonly turns?: Int32Array;
}

/** An unverified claim that a packet of ours was too big. ESP in UDP is reported as ESP. */
export interface SizeReport {
  readonly remote: string;
  readonly protocol: number;
  readonly spi: number;
  readonly mtu: number;
}

export interface SocketEvents {
  /** A UDP payload that is not ESP, as it was on the wire: any non-ESP marker is still there. */
  onDatagram(datagram: Datagram): void;
  onSizeReport(report: SizeReport): void;
  /** More comes in than the thread can take, or that has ended. */
  onBacklog?(socket: SocketDescription, isBehind: boolean): void;
  /** The peer's packets fill a buffer that others need. */
  onCongested?(socket: SocketDescription, remote: string): void;
}

/** After this many full reads in a row, the socket's queue is taken to be growing. */
const BEHIND_READS = 8;
/** Fewer full reads in a tick are a burst, and no load that is worth sharing. */
const LOADED_READS = 16;
/** A peer that finds the buffer full this often in a tick is taken to be filling it. */
const REFUSALS_UNTIL_MOVE = 8;
const MOVES_PER_TICK = 8;

export function newSocket(...args: ConstructorParameters<typeof Socket>): Socket {
  return new (SOCKET_KINDS[args[1].protocol] ?? Socket)(...args);
}

/** Batches in, batches out, and the error queue. */
export class Socket implements Source {
  readonly invalidFrameReason = 'malformed';
  readonly outbox: Outbox;
  /** How many have been moved to it. */
  peers = 0;
  readonly #unwatch: () => void;
  readonly #turns: Turns | undefined;
  #hasCalledForHelp = false;
  // Since the last tick.
  #readsInFull = 0;
  #readsBehind = 0;
  #moves = 0;
  readonly #refusals = new Map<string, number>();
  #frameLimit: number;
  /** How many reads in a row took all that they could, so that more may be waiting. */
  protected fullReads = 0;

  constructor(
    protected readonly dataplane: Dataplane,
    readonly description: SocketDescription,
    protected readonly events: SocketEvents,
    locks?: Locks,
  ) {
    const { io, offloads, options } = dataplane;
    const { fd, protocol, turns } = description;
    this.#turns = turns && locks && new Turns(turns, locks);
    // A packet thread's grows with need, since 64 merged datagrams would take up 4 MB for good.
    this.#frameLimit = turns ? 2 : MAX_BATCH_FRAMES;
    const isUdp = protocol === Protocol.Udp;
    if (isUdp) {
      offloads.udpMerging.request(() => io.enableUdpGro(fd));
      offloads.udpSegmenting.request(() => io.hasUdpSegmentation(fd));
    }
    this.outbox = new Outbox({
      fd,
      pool: options.pool,
      write: isUdp ? io.sendUdp : io.sendRaw,
      joining: isUdp ? offloads.udpSegmenting : undefined,
      onFailure: (packet, errno) => this.#countFailure(packet, errno),
    });
    this.#unwatch = dataplane.watch(fd, this);
  }

  read(hasError: boolean): number {
    const { io, inbox } = this.dataplane;
    const { fd, protocol, port } = this.description;
    if (hasError) this.#drainErrors();
    this.#turns?.beginRead();
    const count = io.receive(fd, inbox.staging, inbox.frames, this.#frameLimit, protocol, port);
    this.#turns?.endRead(count > 0);
    this.fullReads = count === this.#frameLimit ? Math.min(this.fullReads + 1, BEHIND_READS) : 0;
    if (this.fullReads > 0) this.#readsInFull += 1;
    if (this.fullReads === BEHIND_READS) this.#readsBehind += 1;
    if (count === 0) return 0;
    // A frame may hold 1 byte or 64 kB, so the last batch is our guide to how many make the next.
    const fitting = Math.ceil((BATCH_BYTES * count) / (inbox.bytesIn(count) + 1));
    this.#frameLimit = Math.min(fitting, Math.max(this.#frameLimit, 2 * count), MAX_BATCH_FRAMES);
    return count;
  }

  accept(packet: Packet): void {
    this.dataplane.options.engine.input(packet);
  }

  tick(mayBeHelped: boolean): void {
    if (this.#turns && this.description.role === undefined) this.#reportBacklog(mayBeHelped);
    this.#readsInFull = this.#readsBehind = this.#moves = 0;
    this.#refusals.clear();
  }

  detach(): void {
    this.outbox.flush();
    this.#unwatch();
  }

  #reportBacklog(mayBeHelped: boolean): void {
    const isBehind = mayBeHelped && this.#readsBehind >= LOADED_READS;
    const isOver = this.#hasCalledForHelp && !(mayBeHelped && this.#readsInFull >= LOADED_READS);
    if (!isBehind && !isOver) return;
    this.#hasCalledForHelp = isBehind;
    this.events.onBacklog?.(this.description, isBehind);
  }

  #noteFullBuffer(packet: Packet): void {
    const remote = packet.saCount > 0 ? packet.sa.child?.path.remote : undefined;
    if (remote === undefined || this.peers === 1 || this.#moves === MOVES_PER_TICK) return;
    const refusals = (this.#refusals.get(remote) ?? 0) + 1;
    this.#refusals.set(remote, refusals);
    if (refusals !== REFUSALS_UNTIL_MOVE) return;
    this.#moves += 1;
    this.events.onCongested?.(this.description, remote);
  }

  #countFailure(packet: Packet, errno: number): void {
    const { drops } = this.dataplane.options;
    if (errno === EAGAIN) this.#noteFullBuffer(packet);
    if (errno === EAGAIN || errno === ENOBUFS) drops.send_queue_full++;
    else if (errno !== EMSGSIZE) drops.send_failed++;
    else {
      drops.too_big++;
      this.#drainErrors(packet);
    }
  }

  /** An error of our own interface quotes nothing, so the packet that it `refused` stands in. */
  #drainErrors(refused?: Packet): void {
    const { fd, protocol } = this.description;
    for (const { remote, mtu, isLocal, quoted } of this.dataplane.io.readSizeErrors(fd)) {
      const address = bytesToAddress(remote);
      if (!isLocal) this.#reportSize(address, protocol, quoted, mtu);
      else if (refused !== undefined && addressesOf(refused).destination === address) {
        this.#reportSize(address, protocolOf(refused), quote(refused), mtu);
      }
    }
  }

  #reportSize(remote: string, outerProtocol: number, header: Buffer, mtu: number): void {
    const protocol = outerProtocol === Protocol.Udp ? Protocol.Esp : outerProtocol;
    if (header.length < SPI_REACH_BYTES || (protocol !== Protocol.Esp && protocol !== Protocol.Ah))
      return;
    const spi = spiAt(new DataView(header.buffer, header.byteOffset), 0, protocol) >>> 0;
    this.events.onSizeReport({ remote, protocol, spi, mtu });
  }
}

/** What the kernel would quote from an ICMP error about this packet. */
function quote(packet: Packet): Buffer {
  const skipped = protocolOf(packet) === Protocol.Udp ? UDP_HEADER_BYTES : 0;
  return Buffer.from(packet.bytes.subarray(payloadStartOf(packet) + skipped, packet.end));
}

/** It is zero in a first request, which anyone can send (RFC 7296 §3.1). */
const RESPONDER_SPI = NON_ESP_MARKER_BYTES + 8;
const FIRST_REQUESTS_WHEN_BEHIND = 8;

/**
 * IKE and ESP have a socket each, but the kernel steers a merged datagram by its first segment. So
 * either can arrive in the other's.
 */
class UdpSocket extends Socket {
  #firstRequests = 0;

  override read(hasError: boolean): number {
    this.#firstRequests = 0;
    return super.read(hasError);
  }

  override accept(packet: Packet): void {
    const { pool, drops } = this.dataplane.options;
    const { port } = this.description;
    const payload = payloadStartOf(packet) + UDP_HEADER_BYTES;
    const length = packet.end - payload;
    const isMarked = length >= NON_ESP_MARKER_BYTES && packet.view.getInt32(payload) === 0;
    if (length === 1 && packet.bytes[payload] === KEEPALIVE_BYTE) return pool.release(packet);
    if (port !== IKE_PORT && !isMarked) return super.accept(packet);
    if (port !== IKE_PORT && this.#sheds(packet, payload)) drops.receive_queue_full++;
    else {
      const { source, destination } = addressesOf(packet);
      this.events.onDatagram({
        bytes: packet.bytes.slice(payload, packet.end),
        local: { address: destination, port },
        remote: { address: source, port: packet.view.getUint16(payload - UDP_HEADER_BYTES) },
      });
    }
    pool.release(packet);
  }

  /** If the queue overflowed with first requests, the kernel would drop known peers' messages too. */
  #sheds(packet: Packet, payload: number): boolean {
    const spi = payload + RESPONDER_SPI;
    if (this.fullReads < BEHIND_READS || spi + 8 > packet.end) return false;
    if ((packet.view.getInt32(spi) | packet.view.getInt32(spi + 4)) !== 0) return false;
    return ++this.#firstRequests > FIRST_REQUESTS_WHEN_BEHIND;
  }
}

const QUOTE = IP_HEADER_BYTES[6] + ICMP_HEADER_BYTES;
/** From the start of the error's own IPv6 header (RFC 4443 §3.2, RFC 4302 §2). */
const Offset = {
  Mtu: QUOTE - 4,
  NextHeader: QUOTE + 6,
  Destination: QUOTE + 24,
  Ah: QUOTE + 40,
  Spi: QUOTE + 44,
  End: QUOTE + 48,
} as const;

/**
 * To IPv6, AH is an extension header: the kernel skips it, and gives an ICMP error about an AH
 * packet to the protocol inside. So our AH socket never hears of one, and we read them ourselves.
 */
class AhErrorSocket extends Socket {
  override accept(packet: Packet): void {
    const { bytes, view, start } = packet;
    if (isAboutAh(packet)) {
      this.events.onSizeReport({
        remote: bytesToAddress(bytes.subarray(start + Offset.Destination, start + Offset.Ah)),
        protocol: Protocol.Ah,
        spi: view.getUint32(start + Offset.Spi),
        mtu: view.getUint32(start + Offset.Mtu),
      });
    }
    this.dataplane.options.pool.release(packet);
  }
}

/** Other types can be queued before the socket's filter is in place. */
function isAboutAh(packet: Packet): boolean {
  const { bytes, start, length } = packet;
  return (
    length >= Offset.End &&
    protocolOf(packet) === Protocol.Icmpv6 &&
    bytes[start + IP_HEADER_BYTES[6]] === PACKET_TOO_BIG &&
    bytes[start + Offset.NextHeader] === Protocol.Ah
  );
}

const SOCKET_KINDS: Partial<Record<number, typeof Socket>> = {
  [Protocol.Udp]: UdpSocket,
  [Protocol.Icmpv6]: AhErrorSocket,
};
