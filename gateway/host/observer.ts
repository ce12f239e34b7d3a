// Why a tunnel that has its keys may still carry nothing: the guard's drops, and other programs'
// rules. It looks only when it is asked, and starts a program only if the host has changed.
import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../daemon/log.js';
import { messageOf } from '../failure.js';
import type { Obstacle } from './foreign/obstacle.js';
import { findForeignRules } from './foreign/routing-rules.js';
import { findForeignNat } from './foreign/source-nat.js';
import {
  drain,
  Group,
  listen,
  NETLINK_NETFILTER,
  NETLINK_ROUTE,
  NFTABLES_GROUP,
} from './netlink.js';
import { GuardDrops } from './nftables/drops.js';
import type { DroppedFlow, GuardCounters } from './nftables/drops.js';
import { hasLegacyTable, LEGACY_IPTABLES } from './programs.js';
import type { HostSetup } from './setup.js';

export interface Observation {
  readonly counters: GuardCounters;
  readonly samples: readonly DroppedFlow[];
  /** The guard has dropped outbound cleartext since the last update. During one, that is its job. */
  readonly isDropping: boolean;
  readonly obstacles: readonly Obstacle[];
}

const ROUTING_GROUPS = [Group.Ipv4Rule, Group.Ipv6Rule, Group.Ipv4Route, Group.Ipv6Route];
/** A search that takes longer goes on, and serves a later call. */
const PATIENCE_MS = 2000;
/** Where rules are many and keep changing, the searches take only this share of the time. */
const MAX_BUSY_SHARE = 0.05;
const FREE_SEARCH_MS = 500;
/** Legacy iptables gives no notice of a change. */
const LEGACY_INTERVAL_MS = 10_000;

export async function findObstacles(readSetup: () => HostSetup): Promise<Obstacle[]> {
  return [...(await findForeignRules(readSetup)), ...(await findForeignNat(readSetup))];
}

export class HostObserver {
  readonly drops = new GuardDrops();
  #droppedAtUpdate = 0;
  #notices?: number[];
  #obstacles: readonly Obstacle[] = [];
  #isStale = true;
  #search?: Promise<void>;
  #searchedAtMs = 0;
  #nextSearchMs = 0;

  constructor(private readonly log: Log) {}

  noteUpdate(): Promise<void> {
    this.#isStale = true;
    return this.#forgetDrops();
  }

  async observe(readSetup: () => HostSetup): Promise<Observation> {
    if (await this.#isSearchDue()) this.#search ??= this.#findObstacles(readSetup);
    if (this.#search) await Promise.race([this.#search, sleep(PATIENCE_MS, null, { ref: false })]);
    await this.drops.count();
    const counters = { ...this.drops.totals };
    const samples = await this.drops.samples().catch(() => []);
    const isDropping = counters.cleartext_out > this.#droppedAtUpdate;
    return { counters, samples, isDropping, obstacles: this.#obstacles };
  }

  close(): void {
    for (const fd of this.#notices?.splice(0) ?? []) closeSync(fd);
  }

  async #forgetDrops(): Promise<void> {
    await this.drops.count();
    this.#droppedAtUpdate = this.drops.totals.cleartext_out;
  }

  async #isSearchDue(): Promise<boolean> {
    this.#notices ??= [
      listen(NETLINK_ROUTE, ROUTING_GROUPS),
      listen(NETLINK_NETFILTER, [NFTABLES_GROUP]),
    ];
    for (const fd of this.#notices)
      if (!drain(fd, () => (this.#isStale = true))) this.#isStale = true;
    const nowMs = performance.now();
    if (!this.#isStale && nowMs - this.#searchedAtMs > LEGACY_INTERVAL_MS) {
      const loaded = await Promise.all(LEGACY_IPTABLES.map((one) => hasLegacyTable(one, 'nat')));
      this.#isStale ||= loaded.includes(true);
    }
    return this.#isStale && nowMs >= this.#nextSearchMs;
  }

  async #findObstacles(readSetup: () => HostSetup): Promise<void> {
    this.#isStale = false;
    const startMs = (this.#searchedAtMs = performance.now());
    try {
      const found = await findObstacles(readSetup);
      // What a rule made the guard drop is no news once that rule is gone.
      if (found.length < this.#obstacles.length) await this.#forgetDrops();
      this.#obstacles = found;
    } catch (error) {
      this.log.warn(`cannot look at other programs' rules: ${messageOf(error)}`);
    }
    const nowMs = performance.now();
    this.#nextSearchMs = nowMs + (nowMs - startMs - FREE_SEARCH_MS) / MAX_BUSY_SHARE;
    this.#search = undefined;
  }
}
