// What each tunnel has carried over all its Child SAs, so that no rekey sets a counter back.
import type { InstalledChild } from '../../../ipsec/keying.js';

/** Inner packets and their bytes, under the names that `status --json` gives them. */
export interface Totals {
  readonly packets_in: number;
  readonly packets_out: number;
  readonly bytes_in: number;
  readonly bytes_out: number;
}

const NOTHING: Totals = { packets_in: 0, packets_out: 0, bytes_in: 0, bytes_out: 0 };

interface Account {
  readonly children: Set<InstalledChild>;
  /** What the children that are gone had carried. */
  closed: Totals;
  installs: number;
}

export class TunnelCounters {
  readonly #accounts = new Map<string, Account>();

  installed(child: InstalledChild): void {
    const { tunnel } = child.policy;
    const account = this.#accounts.get(tunnel) ?? newAccount();
    this.#accounts.set(tunnel, account);
    account.children.add(child);
    account.installs += 1;
  }

  removed(child: InstalledChild): void {
    const account = this.#accounts.get(child.policy.tunnel);
    if (account?.children.delete(child)) account.closed = add(account.closed, child);
  }

  forget(tunnels: readonly string[]): void {
    for (const tunnel of tunnels) this.#accounts.delete(tunnel);
  }

  childrenOf(tunnel: string): InstalledChild[] {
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

function add(totals: Totals, child: InstalledChild): Totals {
  return {
    packets_in: totals.packets_in + child.packetsIn,
    packets_out: totals.packets_out + child.packetsOut,
    bytes_in: totals.bytes_in + child.bytesIn,
    bytes_out: totals.bytes_out + child.bytesOut,
  };
}
