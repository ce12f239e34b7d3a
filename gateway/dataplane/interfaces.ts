// The TUN devices that the gateway holds open, and whether each has carrier.
import { POLICY_INTERFACE_ID } from '../host/setup.js';
import type { HostInterface, HostSetup } from '../host/setup.js';
import type { Dataplane } from './dataplane.js';

export class Interfaces {
  readonly #open = new Map<number, HostInterface>();
  readonly #withCarrier = new Set([POLICY_INTERFACE_ID]);

  constructor(private readonly dataplane: Dataplane) {}

  open({ interfaces }: HostSetup): void {
    for (const device of interfaces) {
      this.dataplane.openTun(device.name, device.id);
      this.dataplane.setCarrier(device.id, this.#withCarrier.has(device.id));
      this.#open.set(device.id, device);
    }
  }

  /** Lets go of the devices that `setup` is about to delete, or to give to another tunnel. */
  closeOthers({ interfaces }: HostSetup): void {
    const names = new Map(interfaces.map(({ id, name }) => [id, name]));
    for (const [id, { name }] of this.#open) {
      if (names.get(id) === name) continue;
      this.dataplane.closeTun(id);
      this.#open.delete(id);
    }
  }

  /** Returns whether routes may have to change their order. */
  setCarrier(id: number, isUp: boolean): boolean {
    if (id === POLICY_INTERFACE_ID || this.#withCarrier.has(id) === isUp) return false;
    if (isUp) this.#withCarrier.add(id);
    else this.#withCarrier.delete(id);
    this.dataplane.setCarrier(id, isUp);
    return this.#open.size > 2 && (this.#open.get(id)?.routes?.length ?? 0) > 0;
  }

  /** Puts those with carrier first, so that a route which several list leads to one that works. */
  ranked(setup: HostSetup): HostSetup {
    const rankOf = ({ id }: HostInterface): number => (this.#withCarrier.has(id) ? 0 : 1);
    return { ...setup, interfaces: setup.interfaces.toSorted((a, b) => rankOf(a) - rankOf(b)) };
  }
}
