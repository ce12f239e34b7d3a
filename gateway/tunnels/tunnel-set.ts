import { setImmediate as nextTurn } from 'node:timers/promises';
import { changeBetween, isManual } from '../../config/model.js';
import type { Change, TunnelConfig } from '../../config/model.js';
import type { InstalledChild, Keying, KeyingEvents, Policy } from '../../ipsec/keying.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { Failure } from '../failure.js';
import { groupBy } from '../host/flows.js';
import { printable } from '../printable.js';
import { IkeTunnel } from './ike.js';
import { ManualTunnel } from './manual.js';
import { positionAfter, positionsOf } from './spd-position.js';
import type { SpdPosition } from './spd-position.js';
import type { Tunnel, TunnelContext } from './tunnel.js';

/** Bounds the pause of following routes, however many tunnels there are. */
const ROUTES_PER_TURN = 64;
/** While the kernel reports no change. It keeps the idle cost that of a few tunnels. */
const ROUTES_PER_QUIET_TURN = 4;

export interface Member {
  readonly config: TunnelConfig;
  readonly position: SpdPosition;
  readonly tunnel: Tunnel;
  /** Against the configuration before. */
  readonly change: Change;
}

/** The names of the tunnels that a new configuration has affected. */
export type Changes = Record<'added' | 'changed' | 'removed' | 'renewed', string[]>;

/** The running tunnels, in the order of the file. It hands each event to the one it concerns. */
export class TunnelSet implements KeyingEvents {
  #byName = new Map<string, Member>();
  #turn = this.#byName.values();
  /** How many tunnels have not had their turn since the host's routing last changed. */
  #overdue = 0;

  get all(): Tunnel[] {
    return [...this.#byName.values()].map(({ tunnel }) => tunnel);
  }

  get members(): ReadonlyMap<string, Member> {
    return this.#byName;
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  get(name: string): Tunnel {
    const member = this.#byName.get(name);
    if (member !== undefined) return member.tunnel;
    throw new Failure(
      `there is no tunnel named "${printable(name)}". "espgate status" lists them all.`,
    );
  }

  /** The members that `configs` calls for: those that can stay, and new ones. Changes nothing. */
  propose(configs: readonly TunnelConfig[], context: TunnelContext): Member[] {
    const earlier = new Map([...this.#byName].map(([name, { position }]) => [name, position]));
    return positionsOf(configs, earlier).map((position, index) => {
      const config = configs[index];
      const old = this.#byName.get(config.name);
      const change = old ? changeBetween(old.config, config) : 'settings';
      if (old && change !== 'settings') return { config, position, tunnel: old.tunnel, change };
      return newMember(config, position, context, old);
    });
  }

  /** The same for policy-based tunnels that are to follow all others. */
  proposeMore(configs: readonly TunnelConfig[], context: TunnelContext): Member[] {
    let last = [...this.#byName.values()].at(-1)?.position;
    return configs.map((config) => {
      last = positionAfter(last);
      return newMember(config, last, context, this.#byName.get(config.name));
    });
  }

  adoptMore(members: readonly Member[]): void {
    for (const member of members) {
      this.#byName.get(member.config.name)?.tunnel.stop();
      this.#byName.delete(member.config.name);
      this.#byName.set(member.config.name, member);
      member.tunnel.start();
    }
    this.#isolateClients();
  }

  /** Stops the tunnels that are not among `members`, and starts those that are new. */
  adopt(members: readonly Member[], keying: Keying): Changes {
    const before = this.#byName;
    const after = new Map(members.map((member) => [member.config.name, member]));
    const changes: Changes = { added: [], changed: [], removed: [], renewed: [] };
    for (const [name, { tunnel }] of before) {
      if (after.get(name)?.tunnel !== tunnel) tunnel.stop();
      if (!after.has(name)) changes.removed.push(name);
    }
    const orders: [Policy, number][] = [];
    this.#byName = after;
    this.#turn = after.values();
    this.#overdue = after.size;
    for (const [name, { config, position, tunnel, change }] of after) {
      const old = before.get(name);
      if (old?.tunnel !== tunnel) {
        changes[old ? 'changed' : 'added'].push(name);
        tunnel.start();
        continue;
      }
      if (old.position.order !== position.order) orders.push(...tunnel.reorder(position.order));
      if (isManual(config) || change === 'none') continue;
      changes.renewed.push(name);
      tunnel.renewCredentials?.(config);
    }
    keying.reorderPolicies(orders);
    this.#isolateClients();
    return changes;
  }

  /** The innermost go first, so that their Deletes still have a tunnel to travel in. */
  async stopAll(): Promise<void> {
    const depthOf = (via?: string): number =>
      via === undefined ? 0 : 1 + depthOf(this.#byName.get(via)?.config.via);
    const levels = groupBy([...this.#byName.values()], ({ config }) => depthOf(config.via));
    for (const [, members] of [...levels].sort(([a], [b]) => b - a)) {
      for (const { config, tunnel } of members) {
        tunnel.stop();
        this.#byName.delete(config.name);
      }
      await nextTurn();
    }
  }

  /** Gives the next few tunnels their turn, and says whether the needs of any have changed. */
  followRoutes(hasRoutingChanged: boolean): boolean {
    if (hasRoutingChanged) this.#overdue = this.#byName.size;
    const limit = this.#overdue > 0 ? ROUTES_PER_TURN : ROUTES_PER_QUIET_TURN;
    let changed = false;
    for (let count = 0; count < limit; count++) {
      const { done, value: member } = this.#turn.next();
      if (done) {
        this.#turn = this.#byName.values();
        break;
      }
      this.#overdue -= 1;
      const { needs } = member.tunnel;
      member.tunnel.followRoute();
      changed ||= member.tunnel.needs !== needs;
    }
    return changed;
  }

  acquire(policy: Policy, local: Selector, remote: Selector): void {
    this.#ownerOf(policy)?.acquire?.(policy, local, remote);
  }

  expire(child: InstalledChild, limit: 'soft' | 'hard'): void {
    this.#ownerOf(child.policy)?.expire?.(child, limit);
  }

  peerMoved(child: InstalledChild, address: string, port: number): void {
    this.#ownerOf(child.policy)?.peerMoved?.(child, address, port);
  }

  refused(child: InstalledChild, reason: string): void {
    this.#ownerOf(child.policy)?.refused?.(child, reason);
  }

  lost(child: InstalledChild): void {
    this.#ownerOf(child.policy)?.lost?.(child);
  }

  #isolateClients(): void {
    const members = [...this.#byName.values()];
    const pools = members.flatMap(({ config }) => (isManual(config) ? [] : (config.pool ?? [])));
    for (const { tunnel } of members) tunnel.isolateClients?.(pools);
  }

  #ownerOf(policy: Policy): Tunnel | undefined {
    return this.#byName.get(policy.tunnel)?.tunnel;
  }
}

function newMember(
  config: TunnelConfig,
  position: SpdPosition,
  context: TunnelContext,
  old?: Member,
): Member {
  const tunnel = isManual(config)
    ? new ManualTunnel(config, position, context, old?.tunnel)
    : new IkeTunnel(config, position, context);
  return { config, position, tunnel, change: 'settings' };
}
