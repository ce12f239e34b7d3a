// The policies of one child. A child that omits a subnet list has one for each address that the
// end in question turns out to have.
import type { ChildConfig, IkeTunnelConfig } from '../../config/model.js';
import type { Ends } from '../../ipsec/ike/settings.js';
import type { Keying, Policy } from '../../ipsec/keying.js';
import { policyOf } from './needs.js';
import type { SpdPosition } from './spd-position.js';

/** Longer than any negotiation that may yet install an SA under the policy. */
const UNUSED_MS = 120_000;

interface Entry {
  readonly policy: Policy;
  usedAtMs: number;
}

export class ChildPolicies {
  /** The most recently added comes last. */
  readonly #entries = new Map<string, Entry>();
  /** The key of a policy that stands in while an address is unknown. */
  #provisionalKey?: string;

  constructor(
    private readonly tunnel: IkeTunnelConfig,
    readonly child: ChildConfig,
    private position: SpdPosition,
    private readonly keying: Keying,
  ) {}

  get all(): Policy[] {
    return [...this.#entries.values()].map(({ policy }) => policy);
  }

  /** What `between` would select, as the peer sees it. The engine is left alone. */
  describe(ends: Partial<Ends>): Policy {
    return policyOf({ ...this.tunnel, nat: undefined }, this.child, this.position, ends);
  }

  /** The policy between `ends`, which is in the engine afterwards. */
  between(ends: Partial<Ends>, onAdded?: (policy: Policy) => void): Policy {
    const { localSubnets, remoteSubnets } = this.child;
    const addresses = [localSubnets ? '' : ends.local, remoteSubnets ? '' : ends.remote];
    const key = addresses.join(' ');
    const known = this.#entries.get(key);
    const policy = known?.policy ?? policyOf(this.tunnel, this.child, this.position, ends);
    this.#entries.set(key, { policy, usedAtMs: performance.now() });
    if (known) return policy;
    this.keying.addPolicy(policy);
    if (this.#provisionalKey !== undefined) this.#remove(this.#provisionalKey);
    this.#provisionalKey = addresses.includes(undefined) ? key : undefined;
    onAdded?.(policy);
    return policy;
  }

  /** Forgets addresses that have gone out of use, but for the last. Says whether it did. */
  prune(listInUse: () => readonly Policy[]): boolean {
    const count = this.#entries.size;
    if (count === 1) return false;
    const inUse = new Set(listInUse());
    const nowMs = performance.now();
    const entries = [...this.#entries];
    for (const [, entry] of entries) if (inUse.has(entry.policy)) entry.usedAtMs = nowMs;
    entries.sort(([, a], [, b]) => a.usedAtMs - b.usedAtMs).pop();
    for (const [key, { usedAtMs }] of entries) if (nowMs - usedAtMs > UNUSED_MS) this.#remove(key);
    return this.#entries.size < count;
  }

  moveTo(position: SpdPosition): void {
    this.position = position;
  }

  clear(): void {
    for (const key of this.#entries.keys()) this.#remove(key);
  }

  #remove(key: string): void {
    const entry = this.#entries.get(key);
    if (entry) this.keying.removePolicy(entry.policy);
    this.#entries.delete(key);
  }
}
