// What each tunnel has carried over all its Child SAs, so that no rekey sets a counter back.
import type { Child } from '../../ipsec/sad/child.js';
import type { ChildWatcher } from '../../ipsec/sad/sad.js';

/** Inner packets and their bytes, under the names that `status --json` gives them. */
export interface Totals {
  readonly packets_in: number;
  readonly packets_out: number;
  readonly bytes_in: number;
  readonly bytes_out: number;
}

const NOTHING: Totals = { packets_in: 0, packets_out: 0, bytes_in: 0, bytes_out: 0 };

interface Account {
  readonly children: Set<Child>;
  /** What the children that are gone had carried. */
  closed: Totals;
  installs: number;
}

export class TunnelCounters implements ChildWatcher {
  /** Each hears of a new child before its first packet. */
  readonly listeners = new Set<(child: Child) => void>();
  readonly #accounts = new Map<string, Account>();

  installed(child: Child): void {
    const { tunnel } = child.policy;
    const account = this.#accounts.get(tunnel) ?? newAccount();
    this.#accounts.set(tunnel, account);
    account.children.add(child);
    account.installs += 1;
    for (const listener of this.listeners) listener(child);
  }

  removed(child: Child): void {
    const account = this.#accounts.get(child.policy.tunnel);
    if (account?.children.delete(child)) account.closed = add(account.closed, child);
  }

  forget(tunnels: readonly string[]): void {
    for (const tunnel of tunnels) this.#accounts.delete(tunnel);
  }

  childrenOf(tunnel: string): Child[] {
    return [...(this.#accounts.get(tunnel)?.children ?? [])];
  }

  totalsOf(tunnel: string): Totals {
    return this.childrenOf(tunnel).reduce(add, this.#accounts.get(tunnel)?.closed ?? NOTHING);
  }

  installsOf(tunnel: string): number {
    return this.#accounts.get(tunnel)?.installs ?? 0;
  }
}

function newAccount(): Account {
  return { children: new Set(), closed: NOTHING, installs: 0 };
}

function add(totals: Totals, child: Child): Totals {
  return {
    packets_in: totals.packets_in + child.packetsIn,
    packets_out: totals.packets_out + child.packetsOut,
    bytes_in: totals.bytes_in + child.bytesIn,
    bytes_out: totals.bytes_out + child.bytesOut,
  };
}
