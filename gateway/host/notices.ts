// The kernel's notices of changes to rules, routes, links and nftables. They say when an audit is
// worth its cost, so that a gateway on a quiet host starts no programs.
import { closeSync, readSync } from 'node:fs';
import { endianness } from 'node:os';
import { loadPacketIo } from '../dataplane/addon.js';
import { codeOf } from '../failure.js';
import { GUARD_PREFIX } from './plan.js';
import { isOurProtocol } from './routing/generations.js';

// From linux/netlink.h, linux/rtnetlink.h and linux/netfilter/nfnetlink.h.
const NETLINK_ROUTE = 0;
const NETLINK_NETFILTER = 12;
const ROUTING_GROUPS = { link: 1, ipv4Route: 7, ipv4Rule: 8, ipv6Route: 11, ipv6Rule: 19 } as const;
const NFTABLES_GROUP = 7;
const Message = { NewLink: 16, DeleteRoute: 25, DeleteRule: 33 } as const;
const TYPE_OFFSET = 4;
const ROUTE_PROTOCOL_OFFSET = 21;

const LARGEST_NOTICE_BYTES = 32 * 1024;
/** More than a socket's buffer holds by default. */
const MAX_READS = 1024;

type News = 'none' | 'others' | 'ours';

export class HostNotices {
  readonly #buffer = Buffer.alloc(LARGEST_NOTICE_BYTES);
  readonly #routing = listen(NETLINK_ROUTE, Object.values(ROUTING_GROUPS));
  readonly #nftables = listen(NETLINK_NETFILTER, [NFTABLES_GROUP]);
  #touchedOurRouting = false;

  /** Whether any link, route or rule of the host has changed since the last call. */
  takeRouting(): boolean {
    const news = this.#drain(this.#routing, concernsOurRouting);
    this.#touchedOurRouting ||= news === 'ours';
    return news !== 'none';
  }

  /** Whether the guard, or as far as `takeRouting` has seen our routing, may have been touched. */
  takeOurs(): boolean {
    const routing = this.#touchedOurRouting;
    this.#touchedOurRouting = false;
    const guard = this.#drain(this.#nftables, (notice) => notice.includes(GUARD_PREFIX));
    return routing || guard === 'ours';
  }

  close(): void {
    closeSync(this.#routing);
    closeSync(this.#nftables);
  }

  #drain(fd: number, concernsUs: (notice: Buffer) => boolean): News {
    let news: News = 'none';
    for (let reads = 0; reads < MAX_READS; reads++) {
      try {
        const length = readSync(fd, this.#buffer);
        if (news !== 'ours')
          news = concernsUs(this.#buffer.subarray(0, length)) ? 'ours' : 'others';
      } catch (error) {
        if (codeOf(error) === 'EAGAIN') return news;
        if (codeOf(error) !== 'ENOBUFS') throw error;
        // Notices were lost, and could have said anything.
        news = 'ours';
      }
    }
    return 'ours';
  }
}

function listen(protocol: number, groups: readonly number[]): number {
  const mask = groups.reduce((bits, group) => bits | (1 << (group - 1)), 0);
  return loadPacketIo().openNetlink(protocol, mask);
}

/** A link that goes down loses its IPv4 routes without a notice for each. */
function concernsOurRouting(notice: Buffer): boolean {
  const type = notice[`readUInt16${endianness()}`](TYPE_OFFSET);
  if (type === Message.DeleteRoute) return isOurProtocol(notice[ROUTE_PROTOCOL_OFFSET]);
  return type === Message.DeleteRule || type === Message.NewLink;
}
