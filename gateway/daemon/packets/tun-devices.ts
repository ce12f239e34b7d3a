// The usual source of clear packets: TUN devices, which are opened here and read by the packet thread.
import { closeSync, readFileSync } from 'node:fs';
import type { DropCounters } from '../../../ipsec/drops.js';
import { loadPacketIo } from '../../dataplane/addon.js';
import type { TunDescription } from '../../dataplane/tun-device.js';
import { POLICY_INTERFACE_ID } from '../../host/setup.js';
import type { HostInterface } from '../../host/setup.js';
import type { PacketSource } from './interfaces.js';

/** Of /proc/net/dev, which unlike /sys always shows our own network namespace. */
const TRANSMIT_DROPS_COLUMN = 11;

interface OpenDevice {
  readonly id: number;
  readonly name: string;
  readonly hasQueues: boolean;
  /** The descriptors that are read. */
  readonly queues: number[];
  hasCarrier: boolean;
  /** Unknown until the next count. */
  countedDrops?: number;
}

export class TunDevices implements PacketSource<TunDescription> {
  readonly deviceModule = new URL('../../dataplane/tun-device.js', import.meta.url);
  readonly #io = loadPacketIo();
  /** By the descriptor that is written. */
  readonly #open = new Map<number, OpenDevice>();

  /**
   * The kernel moves a flow to the queue on which its answers were last written, which would reorder
   * it. So all threads write to a detached queue, and a flow stays where its hash puts it.
   */
  open({ id, name }: Pick<HostInterface, 'id' | 'name'>, threads: number): TunDescription {
    const writeFd = this.#io.openTun(Buffer.from(name));
    const hasQueues = threads > 1 && this.#io.hasTunQueues(writeFd);
    const reader = hasQueues ? this.#tryQueue(name) : undefined;
    if (reader !== undefined) this.#io.detachTunQueue(writeFd);
    const queues = [reader ?? writeFd];
    this.#open.set(writeFd, {
      id,
      name,
      hasQueues: reader !== undefined,
      queues,
      hasCarrier: true,
    });
    return { writeFd, isRouteBased: id !== POLICY_INTERFACE_ID };
  }

  /** Devices with one queue go round the threads. */
  queuesOf(description: TunDescription, threads: number): TunDescription[] {
    const { id, name, hasQueues, queues, hasCarrier } = this.#deviceOf(description);
    while (hasQueues && queues.length < threads) {
      const fd = this.#tryQueue(name);
      if (fd === undefined) break;
      queues.push(fd);
      // A new queue brings carrier with it.
      if (!hasCarrier) this.#io.setCarrier(fd, 0);
    }
    const first = hasQueues ? 0 : id % threads;
    return Array.from({ length: threads }, (_, thread) => ({
      ...description,
      readFd: queues[thread - first],
    }));
  }

  setCarrier(description: TunDescription, isUp: boolean): void {
    const device = this.#deviceOf(description);
    if (device.hasCarrier === isUp) return;
    this.#io.setCarrier(description.writeFd, isUp ? 1 : 0);
    device.hasCarrier = isUp;
    // Without carrier the kernel drops everything, its own messages too, and no queue is to blame.
    device.countedDrops = undefined;
  }

  countDrops(drops: DropCounters): void {
    const totals = readTransmitDrops();
    for (const device of this.#open.values()) {
      const total = totals.get(device.name);
      if (total === undefined || !device.hasCarrier) continue;
      drops.receive_queue_full += Math.max(0, total - (device.countedDrops ?? total));
      device.countedDrops = total;
    }
  }

  close(description: TunDescription): void {
    const { queues } = this.#deviceOf(description);
    this.#open.delete(description.writeFd);
    for (const fd of new Set([description.writeFd, ...queues])) closeSync(fd);
  }

  #deviceOf({ writeFd }: TunDescription): OpenDevice {
    return this.#open.get(writeFd) as OpenDevice;
  }

  /** A device works with fewer queues too, as when descriptors have run out. */
  #tryQueue(name: string): number | undefined {
    try {
      return this.#io.openTun(Buffer.from(name));
    } catch {
      return undefined;
    }
  }
}

/** By device. Empty if the process can open no file. */
function readTransmitDrops(): Map<string, number> {
  try {
    const lines = readFileSync('/proc/self/net/dev', 'utf8').split('\n').slice(2, -1);
    return new Map(
      lines.map((line) => {
        const [name, ...columns] = line.trim().split(/[:\s]+/);
        return [name, Number(columns[TRANSMIT_DROPS_COLUMN])];
      }),
    );
  } catch {
    return new Map();
  }
}
