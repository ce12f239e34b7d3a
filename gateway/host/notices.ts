// The kernel's notices of changes to rules, routes, links and nftables. They say when an audit is
// worth its cost, so that a gateway on a quiet host starts no programs.
import { closeSync } from 'node:fs';
import {
  drain,
  Group,
  listen,
  Message,
  NETLINK_NETFILTER,
  NETLINK_ROUTE,
  NFTABLES_GROUP,
  routeProtocolOf,
  typeOf,
} from './netlink.js';
import { LABEL_PREFIX } from './nftables/statements.js';
import { GUARD_PREFIX } from './plan.js';
import { isOurProtocol } from './routing/generations.js';

const ROUTING_GROUPS = [
  Group.Link,
  Group.Ipv4Route,
  Group.Ipv4Rule,
  Group.Ipv6Route,
  Group.Ipv6Rule,
];
/** NFT_MSG_NEWRULE, NFT_MSG_NEWSET and NFT_MSG_NEWSETELEM. */
const NFTABLES_ADDITIONS = [0xa06, 0xa09, 0xa0c];

type News = 'none' | 'others' | 'ours';

export class HostNotices {
  readonly #routing = listen(NETLINK_ROUTE, ROUTING_GROUPS);
  readonly #nftables = listen(NETLINK_NETFILTER, [NFTABLES_GROUP]);
  #touchedOurRouting = false;

  /** Whether any link, route or rule of the host has changed since the last call. */
  takeRouting(): boolean {
    const news = takeNews(this.#routing, concernsOurRouting);
    this.#touchedOurRouting ||= news === 'ours';
    return news !== 'none';
  }

  /** Whether the guard, or as far as `takeRouting` has seen our routing, may have been touched. */
  takeOurs(): boolean {
    const routing = this.#touchedOurRouting;
    this.#touchedOurRouting = false;
    const guard = takeNews(this.#nftables, concernsOurGuard);
    return routing || guard === 'ours';
  }

  close(): void {
    closeSync(this.#routing);
    closeSync(this.#nftables);
  }
}

function takeNews(fd: number, concernsUs: (notice: Buffer) => boolean): News {
  let news: News = 'none';
  const isComplete = drain(fd, (notice) => {
    if (news !== 'ours') news = concernsUs(notice) ? 'ours' : 'others';
  });
  // Notices that were lost could have said anything.
  return isComplete ? news : 'ours';
}

/** An audit finds only what is missing, and each new tunnel adds something and changes the label. */
function concernsOurGuard(notice: Buffer): boolean {
  if (NFTABLES_ADDITIONS.includes(typeOf(notice)) || notice.includes(LABEL_PREFIX)) return false;
  return notice.includes(GUARD_PREFIX);
}

/** A link that goes down loses its IPv4 routes without a notice for each. */
function concernsOurRouting(notice: Buffer): boolean {
  const type = typeOf(notice);
  if (type === Message.DeleteRoute) return isOurProtocol(routeProtocolOf(notice));
  return type === Message.DeleteRule || type === Message.NewLink;
}
