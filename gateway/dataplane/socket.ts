// What UDP and raw sockets have in common: batches in, batches out, and the error queue.
import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { bytesToAddress } from '../../ipsec/ip/address.js';
import { UDP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { MAX_BATCH_FRAMES, type WriteBatch } from './addon.js';
import type { DataplaneContext } from './context.js';
import { BATCH_BYTES, type PacketSource } from './inbox.js';
import type { Offload } from './offload.js';
import { Outbox } from './outbox.js';
import { addressesOf, payloadStartOf, protocolOf, spiOf } from './outer-header.js';

const { EAGAIN, EMSGSIZE, ENOBUFS } = constants.errno;

interface SocketOptions {
  fd: number;
  protocol: number;
  port: number;
  write: WriteBatch;
  joining?: Offload;
}

export abstract class Socket implements PacketSource {
  readonly invalidFrameReason = 'malformed';
  readonly outbox: Outbox;
  readonly #unwatch: () => void;
  #frameLimit = MAX_BATCH_FRAMES;
  #countedDrops = 0;

  constructor(
    protected readonly context: DataplaneContext,
    protected readonly options: SocketOptions,
  ) {
    this.outbox = new Outbox({
      ...options,
      pool: context.pool,
      onFailure: (packet, errno) => this.#countFailure(packet, errno),
    });
    this.#unwatch = context.watch(options.fd, (hasError) => this.#read(hasError));
  }

  accept(packet: Packet): void {
    this.context.processor.input(packet);
  }

  countKernelDrops(): void {
    const total = this.context.io.countSocketDrops(this.options.fd);
    this.context.drops.receive_queue_full += (total - this.#countedDrops) >>> 0;
    this.#countedDrops = total;
  }

  close(): void {
    this.outbox.flush();
    this.#unwatch();
    closeSync(this.options.fd);
  }

  /** `isFull` says that more may be waiting than this read could take. */
  protected beginBatch?(isFull: boolean): void;

  #read(hasError: boolean): void {
    const { io, inbox } = this.context;
    const { fd, protocol, port } = this.options;
    if (hasError) this.#drainErrors();
    const count = io.receive(fd, inbox.staging, inbox.frames, this.#frameLimit, protocol, port);
    this.beginBatch?.(count === this.#frameLimit);
    if (count === 0) return;
    // A frame may hold 1 byte or 64 kB, so the last batch is our guide to how many make the next.
    const fitting = Math.ceil((BATCH_BYTES * count) / (inbox.unpack(count, this) + 1));
    this.#frameLimit = Math.min(fitting, 2 * this.#frameLimit, MAX_BATCH_FRAMES);
  }

  #countFailure(packet: Packet, errno: number): void {
    const { drops } = this.context;
    if (errno === EAGAIN || errno === ENOBUFS) drops.send_queue_full++;
    else if (errno !== EMSGSIZE) drops.send_failed++;
    else {
      drops.too_big++;
      this.#drainErrors(packet);
    }
  }

  /** An error of our own interface quotes nothing, so the packet that it `refused` stands in. */
  #drainErrors(refused?: Packet): void {
    const { fd, protocol } = this.options;
    for (const { remote, mtu, isLocal, quoted } of this.context.io.readSizeErrors(fd)) {
      const address = bytesToAddress(remote);
      if (!isLocal) this.#reportMtu(address, protocol, quoted, mtu);
      else if (refused !== undefined && addressesOf(refused).destination === address) {
        this.#reportMtu(address, protocolOf(refused), quote(refused), mtu);
      }
    }
  }

  #reportMtu(remote: string, outerProtocol: number, header: Buffer, mtu: number): void {
    const protocol = outerProtocol === Protocol.Udp ? Protocol.Esp : outerProtocol;
    const spi = spiOf(protocol, header);
    if (spi !== undefined) this.context.onPathMtu(remote, protocol, spi, mtu);
  }
}

/** What the kernel would quote from an ICMP error about this packet. */
function quote(packet: Packet): Buffer {
  const skipped = protocolOf(packet) === Protocol.Udp ? UDP_HEADER_BYTES : 0;
  return Buffer.from(packet.bytes.subarray(payloadStartOf(packet) + skipped, packet.end));
}
