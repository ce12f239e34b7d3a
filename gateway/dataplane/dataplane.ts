// Moves whole IP packets between the kernel and a packet processor. One wake-up reads one batch
// from one source, lets the processor work on it, and writes all that came out.
import type { DropReason } from '../../ipsec/drops.js';
import { familyOf } from '../../ipsec/ip/address.js';
import type { Packet } from '../../ipsec/packet.js';
import { loadPacketIo } from './addon.js';
import type { DataplaneContext } from './context.js';
import { Inbox } from './inbox.js';
import { Offload } from './offload.js';
import type { DataplaneOptions, Endpoint } from './options.js';
import type { Outbox } from './outbox.js';
import { SocketSet } from './socket-set.js';
import { TunDevice } from './tun-device.js';
import { Watchers } from './watchers.js';

/** The `open` methods throw system errors, with `code` and `syscall`. */
export class Dataplane {
  readonly #context: DataplaneContext;
  readonly #tuns = new Map<number, TunDevice>();
  readonly #sockets: SocketSet;
  readonly #watchers: Watchers;
  readonly #waiting: Outbox[] = [];
  #waitingCount = 0;
  #isFlushDue = false;

  constructor(options: DataplaneOptions) {
    const io = loadPacketIo();
    this.#watchers = new Watchers(io);
    this.#context = {
      ...options,
      io,
      inbox: new Inbox(io, options),
      offloads: {
        tunSegmenting: new Offload('segmentation offload on the TUN device', options),
        tunMerging: new Offload('merging of packets on the TUN device', options),
        udpSegmenting: new Offload('UDP segmentation', options),
        udpMerging: new Offload('merging of received UDP datagrams', options),
      },
      watch: (fd, read) =>
        this.#watchers.watch(fd, (hasError) => {
          this.#isFlushDue = true;
          read(hasError);
          this.#flush();
        }),
    };
    this.#sockets = new SocketSet(this.#context);
  }

  /** What is opened from now on keeps its packets in the kernel's queue until `readNew`. */
  holdNew(): void {
    this.#watchers.hold();
  }

  readNew(): void {
    this.#watchers.release();
  }

  /** Attaches to the device, in place of any that had this id. */
  openTun(name: string, interfaceId: number): void {
    if (this.#tuns.get(interfaceId)?.name === name) return;
    const device = new TunDevice(this.#context, name, interfaceId, () => {
      this.closeTun(interfaceId);
      this.#context.log.warn(`The interface ${name} was deleted, so no traffic passes through it.`);
      this.#context.onTunLost?.(name, interfaceId);
    });
    this.closeTun(interfaceId);
    this.#tuns.set(interfaceId, device);
  }

  closeTun(interfaceId: number): void {
    this.#tuns.get(interfaceId)?.close();
    this.#tuns.delete(interfaceId);
  }

  setCarrier(interfaceId: number, isUp: boolean): void {
    this.#tuns.get(interfaceId)?.setCarrier(isUp);
  }

  /** Listens on every address of each family that the host has. Does nothing a second time. */
  openUdp(port: number): void {
    this.#sockets.openUdp(port);
  }

  /** Likewise for an IP protocol. */
  openRaw(protocol: number): void {
    this.#sockets.openRaw(protocol);
  }

  /** Takes over an outer packet and sends it. */
  transmit(packet: Packet): void {
    this.#enqueue(packet, this.#sockets.outboxFor(packet), 'send_failed');
  }

  /** Takes over an inner packet and writes it to the TUN device that it names. */
  deliver(packet: Packet): void {
    this.#enqueue(packet, this.#tuns.get(packet.interfaceId)?.outbox, 'tun_write_failed');
  }

  /** Sends a UDP payload at once, from a port that is open. Returns whether the kernel took it. */
  sendDatagram(bytes: Uint8Array, local: Endpoint, remote: Endpoint): boolean {
    const socket = this.#sockets.udp(familyOf(remote.address), local.port);
    const isSent = socket?.sendDatagram(bytes, local.address, remote) ?? false;
    if (!isSent) this.#context.drops.send_failed++;
    return isSent;
  }

  /** Brings `receive_queue_full` up to date. The kernel counts those drops, and must be asked. */
  countKernelDrops(): void {
    for (const device of this.#tuns.values()) device.countKernelDrops();
    this.#sockets.countKernelDrops();
  }

  close(): void {
    for (const interfaceId of this.#tuns.keys()) this.closeTun(interfaceId);
    this.#sockets.close();
  }

  #enqueue(packet: Packet, outbox: Outbox | undefined, reasonIfNone: DropReason): void {
    if (outbox === undefined) {
      this.#context.drops[reasonIfNone]++;
      this.#context.pool.release(packet);
      return;
    }
    outbox.add(packet);
    if (outbox.isListed) return;
    outbox.isListed = true;
    this.#waiting[this.#waitingCount++] = outbox;
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    queueMicrotask(this.#flush);
  }

  readonly #flush = (): void => {
    for (let index = 0; index < this.#waitingCount; index++) {
      this.#waiting[index].isListed = false;
      this.#waiting[index].flush();
    }
    this.#waitingCount = 0;
    this.#isFlushDue = false;
  };
}
