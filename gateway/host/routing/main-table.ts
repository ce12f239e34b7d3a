// The routes of the host's main table that the leak guard depends on: default routes, and those
// into the ranges that it watches. They are read once, and then kept by the kernel's notices.
import { closeSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { overlapsAny } from '../../../ipsec/spd/ranges.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import {
  drain,
  dumpRoutes,
  Group,
  linkIndexOf,
  listen,
  Message,
  NETLINK_ROUTE,
  parseMainRoute,
  typeOf,
} from '../netlink.js';
import { isWide } from '../nftables/leak-guard.js';

/** Each may become an element of the guard. Other routes are not kept, and have no limit. */
export const MAX_WATCHED_ROUTES = 50_000;

const GROUPS = [
  Group.Link,
  Group.Ipv4Address,
  Group.Ipv6Address,
  Group.Ipv4Route,
  Group.Ipv6Route,
  Group.NextHop,
];

export interface IndexedRoute {
  readonly range: Selector;
  readonly deviceIndex: number;
}

export class MainTable {
  /** How often all of it has been read. */
  dumps = 0;
  readonly #notices = listen(NETLINK_ROUTE, GROUPS);
  readonly #routes = new Map<string, { range: Selector; hops: Map<string, number> }>();
  /** Those that have had one of the routes since the last dump. */
  readonly #devices = new Set<number>();
  #watched: readonly Selector[] = [];
  #isStale = true;
  #hasNews = false;

  /** Whether these routes, a link or an address may have changed since the last `read`. */
  hasNews(): boolean {
    if (!drain(this.#notices, (notice) => this.#onNotice(notice))) {
      this.#isStale = this.#hasNews = true;
    }
    return this.#hasNews;
  }

  /** `watched` is a result of `union`. Undefined if there are too many. Calls must not overlap. */
  async read(watched: readonly Selector[]): Promise<IndexedRoute[] | undefined> {
    this.hasNews();
    if (this.#isStale || !isDeepStrictEqual(watched, this.#watched)) await this.#dump(watched);
    this.#hasNews = false;
    this.#isStale = this.#routes.size > MAX_WATCHED_ROUTES;
    if (this.#isStale) return undefined;
    return [...this.#routes.values()].flatMap(({ range, hops }) =>
      [...hops.values()].map((deviceIndex) => ({ range, deviceIndex })),
    );
  }

  close(): void {
    closeSync(this.#notices);
  }

  /** The notices of changes that are made meanwhile wait, and are applied on top. */
  async #dump(watched: readonly Selector[]): Promise<void> {
    this.dumps++;
    this.#isStale = true;
    this.#watched = watched;
    this.#routes.clear();
    this.#devices.clear();
    await dumpRoutes((message) => {
      this.#onRoute(message);
      return this.#routes.size <= MAX_WATCHED_ROUTES;
    });
  }

  #onNotice(notice: Buffer): void {
    const type = typeOf(notice);
    if (type === Message.NewRoute || type === Message.DeleteRoute) return this.#onRoute(notice);
    this.#hasNews = true;
    // IPv4 routes go with their link, address or next hop, and get no notice of their own.
    this.#isStale ||=
      type === Message.NewLink || type === Message.DeleteLink
        ? this.#devices.has(linkIndexOf(notice))
        : type === Message.DeleteAddress || type === Message.DeleteNextHop;
  }

  #onRoute(message: Buffer): void {
    const route = parseMainRoute(message, (one) => isWide(one) || overlapsAny(this.#watched, one));
    if (route === undefined) return;
    this.#hasNews = true;
    const { key, range, isReplacement } = route;
    const hops = new Map(isReplacement ? [] : this.#routes.get(key)?.hops);
    for (const [name, device] of route.hops) {
      if (typeOf(message) === Message.DeleteRoute) hops.delete(name);
      else hops.set(name, device);
      this.#devices.add(device);
    }
    if (hops.size > 0) this.#routes.set(key, { range, hops });
    else this.#routes.delete(key);
  }
}
