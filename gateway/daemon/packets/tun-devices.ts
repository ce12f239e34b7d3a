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
  readonly name: string;
  readonly fd: number;
  hasCarrier: boolean;
  /** Unknown until the next count. */
  countedDrops?: number;
}

export class TunDevices implements PacketSource<TunDescription> {
  readonly deviceModule = new URL('../../dataplane/tun-device.js', import.meta.url);
  readonly #io = loadPacketIo();
  readonly #open = new Map<number, OpenDevice>();

  open({ id, name }: Pick<HostInterface, 'id' | 'name'>): TunDescription {
    const fd = this.#io.openTun(Buffer.from(name));
    this.#open.set(fd, { name, fd, hasCarrier: true });
    return { fd, isRouteBased: id !== POLICY_INTERFACE_ID };
  }

  setCarrier({ fd }: TunDescription, isUp: boolean): void {
    const device = this.#open.get(fd);
    if (device === undefined || device.hasCarrier === isUp) return;
    this.#io.setCarrier(fd, isUp ? 1 : 0);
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

  close({ fd }: TunDescription): void {
    this.#open.delete(fd);
    closeSync(fd);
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
