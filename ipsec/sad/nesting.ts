// Tunnels inside tunnels (`via`): who carries whom, and the MTU that follows from it.
import { MINIMUM_PATH_MTU } from '../datapath/mtu.js';
import { Protocol } from '../ip/protocols.js';
import { MAX_SAS_PER_PACKET } from '../packet.js';
import { Flow } from '../spd/flow.js';
import type { Spd } from '../spd/spd.js';
import type { Child } from './child.js';

export class Nesting {
  /** By the name of the carrying tunnel. */
  readonly #nested = new Map<string, Set<Child>>();
  readonly #flow = new Flow();
  readonly #spd: Spd;

  constructor(spd: Spd) {
    this.#spd = spd;
  }

  get isInUse(): boolean {
    return this.#nested.size > 0;
  }

  carriesOthers(child: Child): boolean {
    return this.isInUse && this.#nested.has(child.policy.tunnel);
  }

  add(child: Child): void {
    if (child.via === undefined) return;
    this.#nested.set(child.via, (this.#nested.get(child.via) ?? new Set<Child>()).add(child));
    this.refresh(child);
  }

  remove(child: Child): void {
    if (child.via !== undefined) {
      const siblings = this.#nested.get(child.via);
      siblings?.delete(child);
      if (siblings?.size === 0) this.#nested.delete(child.via);
    }
    this.refresh(child);
  }

  /** Passes a change in a child's MTU, path or existence back along the chain. */
  refresh(child: Child): void {
    this.#followCarrier(child);
    this.#refreshNested(child, MAX_SAS_PER_PACKET);
  }

  #refreshNested(carrier: Child, depthLeft: number): void {
    if (depthLeft === 0) return;
    for (const inner of this.#nested.get(carrier.policy.tunnel) ?? []) {
      if (this.#followCarrier(inner)) this.#refreshNested(inner, depthLeft - 1);
    }
  }

  /** Returns whether the child's MTU may have changed. Without a carrier it keeps the last one's. */
  #followCarrier(child: Child): boolean {
    if (child.via === undefined) return false;
    const { local, remote, udp } = child.path;
    const protocol = udp === undefined ? child.outermost.protocol : Protocol.Udp;
    this.#flow.describe(protocol, local, remote, udp?.localPort, udp?.remotePort);
    const carrier = this.#spd.lookupIn(child.via, this.#flow)?.senderFor(this.#flow);
    // Below the floor the carrier fragments. It also keeps a circle of tunnels from shrinking for ever.
    return carrier !== undefined && child.setCarrierMtu(Math.max(carrier.mtu, MINIMUM_PATH_MTU[4]));
  }
}
