// The devices that the gateway holds open, and whether each has carrier.
import type { DropCounters } from '../../../ipsec/drops.js';
import { POLICY_INTERFACE_ID } from '../../host/setup.js';
import type { HostInterface, HostSetup } from '../../host/setup.js';
import type { PacketThreads } from './packet-threads.js';

/** Where clear packets come from and go to. A `Description` is plain data for the packet thread. */
export interface PacketSource<Description = unknown> {
  /** It exports the `attachDevice` that takes a description there. */
  readonly deviceModule: URL;
  /** `threads` is the most that there can be. */
  open(device: HostInterface, threads: number): Description;
  /** Divides a device among threads, each with its description. Without it there is one thread. */
  queuesOf?(device: Description, threads: number): Description[];
  setCarrier(device: Description, isUp: boolean): void;
  /** Adds what its devices have dropped since the last call. */
  countDrops(drops: DropCounters): void;
  close(device: Description): void;
}

interface OpenInterface {
  device: HostInterface;
  readonly description: unknown;
  isAttached: boolean;
}

export class Interfaces {
  readonly #open = new Map<number, OpenInterface>();
  readonly #withCarrier = new Set([POLICY_INTERFACE_ID]);
  #isCountDue = false;
  /** How many threads the devices are divided among. */
  #shares: number;

  constructor(
    private readonly source: PacketSource,
    private readonly threads: PacketThreads,
    private readonly drops: DropCounters,
  ) {
    this.#shares = threads.count;
  }

  /** Packets stay in a new device's queue until `attach`. */
  open({ interfaces }: HostSetup): void {
    for (const device of interfaces) {
      const { id, name } = device;
      const known = this.#open.get(id);
      if (known?.device.name === name) {
        known.device = device;
        continue;
      }
      const description = this.source.open(device, this.threads.most);
      this.close(id);
      this.#open.set(id, { device, description, isAttached: false });
      this.#applyCarrier(id);
    }
  }

  divide(shares: number): void {
    this.#shares = shares;
    this.attach(true);
  }

  /** Gives the packet threads those that are new, or, if they are new themselves, all the others. */
  attach(isThreadNew = false): void {
    for (const [interfaceId, known] of this.#open) {
      if (known.isAttached !== isThreadNew) continue;
      known.isAttached = true;
      const queues = this.source.queuesOf?.(known.description, this.#shares) ?? [known.description];
      for (const [thread, device] of queues.entries())
        this.threads.sendTo(thread, { kind: 'attach-device', interfaceId, device });
    }
  }

  /** Lets go of the devices that `interfaces` is about to delete, or to give to another tunnel. */
  closeOthers({ interfaces }: Pick<HostSetup, 'interfaces'>): Promise<void> {
    const names = new Map(interfaces.map(({ id, name }) => [id, name]));
    for (const [id, { device }] of this.#open) if (names.get(id) !== device.name) this.close(id);
    return this.threads.applied();
  }

  /** Returns the name of the device, if one had this id. */
  close(id: number): string | undefined {
    const known = this.#open.get(id);
    if (known === undefined) return undefined;
    this.#open.delete(id);
    this.threads.send({ kind: 'detach-device', interfaceId: id });
    this.threads.whenApplied(() => this.source.close(known.description));
    return known.device.name;
  }

  /** Returns whether routes may have to change their order. */
  setCarrier(id: number, isUp: boolean): boolean {
    if (id === POLICY_INTERFACE_ID || this.#withCarrier.has(id) === isUp) return false;
    if (isUp) this.#withCarrier.add(id);
    else this.#withCarrier.delete(id);
    this.#applyCarrier(id);
    return this.#open.size > 2 && (this.#open.get(id)?.device.routes?.length ?? 0) > 0;
  }

  /** Puts those with carrier first, so that a route which several list leads to one that works. */
  ranked(setup: HostSetup): HostSetup {
    const rankOf = ({ id }: HostInterface): number => (this.#withCarrier.has(id) ? 0 : 1);
    return { ...setup, interfaces: setup.interfaces.toSorted((a, b) => rankOf(a) - rankOf(b)) };
  }

  countDrops(): void {
    this.#isCountDue = false;
    this.source.countDrops(this.drops);
  }

  /** Drops count from now on. One look at the kernel's counters serves all devices that change together. */
  #applyCarrier(id: number): void {
    const known = this.#open.get(id);
    if (known === undefined) return;
    this.source.setCarrier(known.description, this.#withCarrier.has(id));
    if (!this.#isCountDue) setImmediate(() => this.#isCountDue && this.countDrops());
    this.#isCountDue = true;
  }
}
