// Keeps the devices, routes and guard in step with the tunnels and with the host's own addresses,
// and puts back what another program takes away.
import { networkInterfaces } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Log } from '../daemon/log.js';
import { HOST_UPDATE_FAILED } from '../daemon/status.js';
import { messageOf } from '../failure.js';
import { applyPlan, removeOlderGuards } from './apply.js';
import type { AppliedPlan, StandingGuard } from './apply.js';
import { findDamage } from './audit.js';
import { HostDns } from './dns.js';
import { applyExtension, planExtension } from './extension.js';
import type { Planned } from './extension.js';
import { followHostFacts } from './facts.js';
import { natMatchesMark } from './mark.js';
import { planLeakGuard, watchedRanges } from './nftables/leak-guard.js';
import { withPeers } from './nftables/learned-peers.js';
import { readRecords, readStored } from './nftables/stored.js';
import type { Stored } from './nftables/stored.js';
import { HostNotices } from './notices.js';
import { HostObserver } from './observer.js';
import type { Observation } from './observer.js';
import { planHost } from './plan.js';
import { checkTraffic, offerUserspace, preflight } from './preflight.js';
import { withAssignedRoutes } from './routing/assigned-routes.js';
import { MainTable } from './routing/main-table.js';
import type { Host, HostClient, HostFacts, HostSetup } from './setup.js';

const CHECK_INTERVAL_MS = 1000;
const RETRY_DELAY_MS = 5000;

interface CheckedPlan extends Planned {
  /** The host's addresses from before the plan was made. */
  readonly addresses: string;
}

export class HostReconciler implements Host {
  /** The last that it has put up. */
  guard?: StandingGuard;
  /** Why the host is not as the tunnels need it, while it is not. */
  problem?: string;
  readonly #log: Log;
  readonly #dns: HostDns;
  readonly #observer: HostObserver;
  /** Absent while it changes, and once closed. Nothing is updated then. */
  #client?: HostClient;
  #notices?: HostNotices;
  #mainTable?: MainTable;
  #applied?: CheckedPlan;
  /** Absent after damage, and after an update that failed, which may have left anything. */
  #standing?: AppliedPlan;
  #stored: Stored = { leakGuard: [], peers: [] };
  #natMatchesMark = false;
  #addresses = '';
  #outdated = false;
  /** The table was read for a plan that has not been applied. */
  #hasRoutingNews = false;
  #nextCheckMs = 0;
  #update?: Promise<void>;
  readonly #waiters: (() => void)[] = [];

  constructor(log: Log) {
    this.#log = log;
    this.#dns = new HostDns(log);
    this.#observer = new HostObserver(log);
  }

  async serve(client: HostClient): Promise<void> {
    let served = this.#client;
    this.#client = undefined;
    try {
      await this.#update;
      if (!(await this.#extend(client))) await this.#replace(client);
      served = client;
    } finally {
      this.#client = served;
      this.#follow();
    }
  }

  /** It comes before the preflight, so it is the first to find nft or NET_ADMIN missing. */
  readRecords(): Promise<string[]> {
    return readRecords().catch((error: unknown) => {
      throw offerUserspace(error);
    });
  }

  observe(readSetup: () => HostSetup): Promise<Observation> {
    return this.#observer.observe(readSetup);
  }

  update(onUpdated?: () => void): void {
    this.#outdated = true;
    this.#nextCheckMs = 0;
    if (onUpdated) this.#waiters.push(onUpdated);
    this.#follow();
  }

  markOutdated(): void {
    this.#outdated = true;
  }

  tick(followRoutes: (hasRoutingChanged: boolean) => boolean): void {
    const hasNews = this.#notices?.takeRouting() ?? false;
    if (followRoutes(hasNews)) this.#outdated = true;
    this.#follow();
  }

  async close(): Promise<void> {
    this.#client = undefined;
    await this.#update;
    await this.#dns.close();
    this.#observer.close();
    this.#notices?.close();
    this.#notices = undefined;
    this.#mainTable?.close();
    this.#mainTable = undefined;
  }

  #readFacts(watched: readonly Selector[]): Promise<HostFacts> {
    this.#mainTable ??= new MainTable();
    return followHostFacts(this.#mainTable, watched);
  }

  async #replace(client: HostClient): Promise<void> {
    const setup = await withAssignedRoutes(client.setup());
    const checked = await this.#check(setup);
    await client.beforeChange(setup);
    await this.#apply(checked, client).catch((error) => {
      this.#outdated = true;
      throw error;
    });
  }

  /** Sets up only what the client adds, if that can be done. Says whether it was. */
  async #extend(client: HostClient): Promise<boolean> {
    const [{ addition }, applied, standing] = [client, this.#applied, this.#standing];
    if (!addition || !applied || !standing) return false;
    const extension = planExtension(addition, applied, standing);
    if (extension === undefined) return false;
    for (const warning of await checkTraffic(addition, applied.facts)) this.#log.warn(warning);
    await client.beforeChange(applied.setup);
    this.#standing = undefined;
    try {
      this.#standing = await applyExtension(extension, standing);
    } catch {
      // A whole plan may still work, or else says what is wrong.
      this.#outdated = true;
      return false;
    }
    this.guard = this.#standing.guard;
    if (extension.needsWholePlan && !this.#outdated) {
      // Not at once, so that a series of additions shares one.
      this.#outdated = true;
      this.#nextCheckMs = performance.now() + CHECK_INTERVAL_MS;
    }
    client.onMet(applied.setup);
    return true;
  }

  /** Throws if the host cannot take the setup. Changes nothing. */
  async #check(setup: HostSetup): Promise<CheckedPlan> {
    const addresses = listAddresses();
    this.#hasRoutingNews = true;
    const facts = await this.#readFacts(watchedRanges(setup));
    for (const warning of await preflight(setup, facts)) this.#log.warn(warning);
    if (this.#applied === undefined) this.#stored = await readStored(setup);
    this.#natMatchesMark = await natMatchesMark(setup.mark);
    return this.#plan(setup, facts, addresses);
  }

  /**
   * With `isFinal` there is no earlier configuration to go back to if this fails. The older guards
   * then go as soon as the new one stands, so that attempts do not pile them up.
   */
  async #apply(checked: CheckedPlan, client: HostClient, isFinal = false): Promise<void> {
    const { setup, plan, addresses } = checked;
    this.#notices ??= new HostNotices();
    const stored = { leakGuard: plan.leakGuard.learned, peers: setup.knownPeers ?? [] };
    const previous = this.#standing;
    this.#standing = undefined;
    const onGuarded = async (guard: StandingGuard): Promise<void> => {
      this.guard = guard;
      if (!isFinal) return;
      this.#stored = stored;
      await removeOlderGuards(guard, this.#observer.drops);
    };
    this.#standing = await applyPlan(plan, onGuarded, previous, this.#observer.drops);
    await this.#observer.noteUpdate();
    this.#stored = stored;
    this.#applied = checked;
    this.#hasRoutingNews = false;
    await this.#dns.follow(setup.interfaces, previous === undefined);
    client.onMet(setup);
    this.#addresses = addresses;
    this.problem = undefined;
  }

  /** Routes name one of the host's addresses as their source, and vanish with that address. */
  #follow(): void {
    const client = this.#client;
    const nowMs = performance.now();
    if (client === undefined || this.#update !== undefined || nowMs < this.#nextCheckMs) return;
    this.#nextCheckMs = nowMs + CHECK_INTERVAL_MS;
    this.#update = this.#updateIfNeeded(client)
      .catch((error) => {
        this.problem = `cannot update the routes, and will try again: ${messageOf(error)}`;
        this.#log.error(this.problem, { reason_code: HOST_UPDATE_FAILED });
        this.#outdated = true;
        this.#nextCheckMs = nowMs + RETRY_DELAY_MS;
      })
      .finally(() => (this.#update = undefined));
  }

  async #isDamaged(): Promise<boolean> {
    if (!this.#applied || !this.#standing || !this.#notices?.takeOurs()) return false;
    const damage = await findDamage(this.#applied.plan, this.#standing);
    if (damage === undefined) return false;
    this.#log.warn(`restoring ${damage}, which another program has changed`);
    // Damage that was done during an update is in the digest, and would be kept.
    this.#standing = undefined;
    return true;
  }

  #plan(wanted: HostSetup, facts: HostFacts, addresses: string): CheckedPlan {
    const setup = {
      ...withPeers(wanted, this.#stored.peers, performance.now()),
      natMatchesMark: this.#natMatchesMark,
    };
    return { setup, facts, plan: planHost(setup, facts, this.#stored.leakGuard), addresses };
  }

  #hasHoldEnded(): boolean {
    const nowMs = performance.now();
    return this.#stored.peers.some(({ heldUntilMs = Infinity }) => heldUntilMs <= nowMs);
  }

  async #hasLeakGuardChanged(): Promise<boolean> {
    if (!this.#applied || !(this.#hasRoutingNews || this.#mainTable?.hasNews())) return false;
    this.#hasRoutingNews = false;
    const { setup, plan } = this.#applied;
    const { learned, scope } = plan.leakGuard;
    const leakGuard = planLeakGuard(setup, await this.#readFacts(scope.watched), learned, scope);
    return !isDeepStrictEqual(leakGuard, plan.leakGuard);
  }

  async #updateIfNeeded(client: HostClient): Promise<void> {
    const addresses = listAddresses();
    const hasChanged =
      this.#outdated ||
      addresses !== this.#addresses ||
      this.#hasHoldEnded() ||
      (await this.#isDamaged()) ||
      (await this.#hasLeakGuardChanged());
    // `update` may have been called meanwhile.
    if (!hasChanged && !this.#outdated) return;
    this.#outdated = false;
    const waiting = this.#waiters.length;
    const setup = await withAssignedRoutes(client.setup());
    const facts = await this.#readFacts(watchedRanges(setup));
    await this.#apply(this.#plan(setup, facts, addresses), client, true);
    for (const onUpdated of this.#waiters.splice(0, waiting)) onUpdated();
    this.#log.debug('updated the routes and the guard');
  }
}

/** Leaves out link-local addresses, which come and go with every container. */
function listAddresses(): string {
  return Object.values(networkInterfaces())
    .flatMap((addresses = []) => addresses.filter(({ scopeid }) => !scopeid))
    .map(({ cidr }) => cidr)
    .join();
}
