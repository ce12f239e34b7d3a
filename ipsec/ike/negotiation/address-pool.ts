// The addresses of one family that a server lends to its clients. An address that comes back is kept
// for its client until the pool has no other. No call costs more in a larger or fuller pool.
import { numberToAddress } from '../../ip/address.js';
import { addressesIn, covers } from '../../spd/ranges.js';
import { prefixSelector } from '../../spd/selector.js';
import type { Selector } from '../../spd/selector.js';

/** Twice the most clients of a tunnel. It bounds what a huge pool remembers. */
const MAX_LEASES = 20_000;

interface Lease<Holder> {
  readonly address: string;
  /** Whom it is kept for while nobody holds it. */
  client: string;
  /** Two only while a client that has authenticated again replaces its earlier session. */
  holders: readonly Holder[];
}

export class AddressPool<Holder> {
  readonly size: number;
  readonly #leases = new Map<string, Lease<Holder>>();
  /** Those without a holder, longest unused first. */
  readonly #idle = new Set<Lease<Holder>>();
  readonly #idleByClient = new Map<string, Set<Lease<Holder>>>();
  readonly #neverLent: Iterator<string, undefined>;

  /** `ranges` do not overlap. A reserved address is lent only by `hold`. */
  constructor(
    private readonly ranges: readonly Selector[],
    private readonly isReserved: (address: string) => boolean,
  ) {
    this.size = ranges.reduce((size, range) => size + Number(addressesIn(range)), 0);
    this.#neverLent = addressesOf(ranges);
  }

  get used(): number {
    return this.#leases.size - this.#idle.size;
  }

  includes(address: string): boolean {
    const one = prefixSelector(address);
    return this.ranges.some((range) => covers(range, one));
  }

  holdersOf(address: string): readonly Holder[] {
    return this.#leases.get(address)?.holders ?? [];
  }

  /** The one that it asks for, or one that it has had, or a new one, or the longest unused. */
  choose(client: string, wanted?: string): string | undefined {
    if (wanted !== undefined && this.#isFreeFor(client, wanted)) return wanted;
    return (
      this.#firstUnreserved(this.#idleByClient.get(client) ?? []) ??
      this.#fresh() ??
      this.#firstUnreserved(this.#idle)
    );
  }

  hold(address: string, client: string, holder: Holder): void {
    const earlier = this.#leases.get(address);
    if (earlier) this.#forget(earlier);
    const holders = [...(earlier?.holders ?? []), holder];
    this.#leases.set(address, { address, client, holders });
  }

  release(address: string, holder: Holder): void {
    const lease = this.#leases.get(address);
    if (!lease?.holders.includes(holder)) return;
    lease.holders = lease.holders.filter((other) => other !== holder);
    if (lease.holders.length > 0) return;
    this.#idle.add(lease);
    const { client } = lease;
    this.#idleByClient.set(client, (this.#idleByClient.get(client) ?? new Set()).add(lease));
  }

  #isFreeFor(client: string, address: string): boolean {
    if (this.isReserved(address)) return false;
    const lease = this.#leases.get(address);
    if (lease) return lease.client === client && lease.holders.length === 0;
    return this.#leases.size < MAX_LEASES && this.includes(address);
  }

  #fresh(): string | undefined {
    while (this.#leases.size < MAX_LEASES) {
      const { value } = this.#neverLent.next();
      if (value === undefined || !(this.#leases.has(value) || this.isReserved(value))) return value;
    }
    return undefined;
  }

  /** Reserved ones are forgotten on the way, so that each is passed over only once. */
  #firstUnreserved(leases: Iterable<Lease<Holder>>): string | undefined {
    for (const lease of leases) {
      if (!this.isReserved(lease.address)) return lease.address;
      this.#forget(lease);
    }
    return undefined;
  }

  #forget(lease: Lease<Holder>): void {
    this.#leases.delete(lease.address);
    this.#idle.delete(lease);
    const ofClient = this.#idleByClient.get(lease.client);
    if (ofClient?.delete(lease) && ofClient.size === 0) this.#idleByClient.delete(lease.client);
  }
}

function* addressesOf(ranges: readonly Selector[]): Generator<string, undefined> {
  for (const { family, first, last } of ranges)
    for (let next = first; next <= last; next++) yield numberToAddress(family, next);
}
