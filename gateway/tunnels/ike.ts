// A tunnel whose keys come from IKEv2. It gives the state machine its policies and its route.
import { isDeepStrictEqual } from 'node:util';
import type { IkeTunnelConfig } from '../../config/model.js';
import type { Connection, ConnectionReport } from '../../ipsec/ike/api.js';
import type { ConnectionHost, Ends } from '../../ipsec/ike/settings.js';
import type { InstalledChild, Policy } from '../../ipsec/keying.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { poolStatus, sessionEvent, sessionStatus } from '../daemon/sessions.js';
import type { SessionStatus } from '../daemon/sessions.js';
import { ikeChildStatus, ikeStatus } from '../daemon/ike-status.js';
import { childStatus } from '../daemon/status.js';
import type { TunnelStatus } from '../daemon/status.js';
import { Failure } from '../failure.js';
import { ChildPolicies } from './child-policies.js';
import { expectedMtu, needsOf, pathMtuOf, sourceNatOf } from './needs.js';
import type { TunnelNeeds } from './needs.js';
import { RouteToPeer } from './route-to-peer.js';
import type { PeerRoute } from './route-to-peer.js';
import { findRoute } from './route.js';
import type { SpdPosition } from './spd-position.js';
import { DISABLED, REMNANT } from './tunnel.js';
import type { DownReason, Pool, Tunnel, TunnelContext } from './tunnel.js';
import { NO_DNS, withAssignment } from './virtual-ip.js';

const UNGUARDED: DownReason = {
  state: 'connecting',
  code: 'updating_routes',
  reason: 'the routes and the guard are being set up for a new address',
};

/** The orders of two tunnels are at least 1 apart. */
const JUST_AHEAD = 0.5;

export class IkeTunnel implements Tunnel {
  needs: TunnelNeeds;
  readonly #config: IkeTunnelConfig;
  readonly #context: TunnelContext;
  readonly #children: Map<string, ChildPolicies>;
  readonly #routeToPeer: RouteToPeer;
  /** They discard the traffic of new policies until the host guards it. */
  readonly #blockPolicies = new Set<Policy>();
  /** It discards what passes between our pool's clients and those of any pool. */
  #isolation?: Policy;
  /** How many changes of our virtual IP the host has yet to make. */
  #pendingAssignments = 0;
  #position: SpdPosition;
  #peerRoute: PeerRoute;
  /** Absent unless the tunnel is started and enabled. */
  #connection?: Connection;
  #review?: NodeJS.Immediate;

  constructor(config: IkeTunnelConfig, position: SpdPosition, context: TunnelContext) {
    this.#config = config;
    this.#position = position;
    this.#context = context;
    this.#children = new Map(
      config.keying.children.map((child) => [
        child.name,
        new ChildPolicies(config, child, position, context.keying),
      ]),
    );
    this.#routeToPeer = new RouteToPeer(config, context, () => this.followRoute());
    this.#peerRoute = this.#routeToPeer.find();
    this.needs = needsOf(config, position, this.#peerRoute.route);
  }

  start(): void {
    const { name, enabled, local, remote, remoteKind, via, keying } = this.#config;
    // Only now do the host's rules know our mark, and the way into a carrying tunnel.
    this.#peerRoute = this.#routeToPeer.find();
    const address = remoteKind === 'address' ? remote : undefined;
    const ends = { local: local ?? this.#peerRoute.route?.source, remote: address };
    for (const child of this.#children.values()) child.between(ends);
    // Even a disabled tunnel guards the address that its peer's name stands for.
    this.#routeToPeer.lookUp();
    if (enabled) {
      const settings = { name, local, remote: address, via, ...keying };
      this.#connection = this.#context.ike.add(settings, this.#asHost());
    } else {
      this.#context.log.info(`down: ${this.#downReason()?.reason}`, { tunnel: name });
    }
    this.#take(this.#peerRoute);
    this.#followChildren();
  }

  followRoute(): void {
    const peerRoute = this.#routeToPeer.find();
    if (!isDeepStrictEqual(peerRoute, this.#peerRoute)) {
      this.#take(peerRoute);
      // Until then the children show the MTUs of the old route.
      this.#context.keying.whenApplied(() => this.#connection && this.#renewNeeds());
    }
    const pruned = [...this.#children.values()].filter((child) =>
      child.prune(() => this.#policiesInUse(child)),
    );
    if (pruned.length > 0) this.#renewNeeds();
  }

  reorder(order: number): [Policy, number][] {
    this.#position = { ...this.#position, order };
    const children = [...this.#children.values()];
    for (const child of children) child.moveTo(this.#position);
    const ahead = [...this.#blockPolicies, ...(this.#isolation ? [this.#isolation] : [])];
    return [
      ...children.flatMap(({ all }) => all).map((policy): [Policy, number] => [policy, order]),
      ...ahead.map((policy): [Policy, number] => [policy, order - JUST_AHEAD]),
    ];
  }

  renewCredentials({ keying }: IkeTunnelConfig): void {
    this.#connection?.setCredentials(keying.credentials);
  }

  /** Two clients reach each other only if the tunnels of both allow it. */
  isolateClients(pools: readonly Pool[]): void {
    const { name, pool } = this.#config;
    if (!pool) return;
    const local = pools
      .filter(({ clientToClient }) => !clientToClient || !pool.clientToClient)
      .flatMap(({ ranges }) => ranges);
    const before = this.#isolation;
    if (isDeepStrictEqual(local, before?.local ?? [])) return;
    const { order, interfaceId } = this.#position;
    const place = { tunnel: name, order: order - JUST_AHEAD, interfaceId };
    this.#isolation =
      local.length > 0 ? { ...place, action: 'discard', local, remote: pool.ranges } : undefined;
    if (this.#isolation) this.#context.keying.addPolicy(this.#isolation);
    if (before) this.#context.keying.removePolicy(before);
  }

  revalidate(): void {
    this.#connection?.revalidateAll();
  }

  peerCertificates(): (readonly Uint8Array[])[] {
    return this.#connection?.peerCertificates() ?? [];
  }

  rekey(): Promise<void> {
    return this.#command('rekey');
  }

  prove(): Promise<void> {
    return this.#command('prove');
  }

  restart(): void {
    this.#enabledConnection().restart();
  }

  sessions(): SessionStatus[] {
    const reports = this.#connection?.reportPool?.().sessions() ?? [];
    return reports.map((report) => ({ tunnel: this.#config.name, ...sessionStatus(report) }));
  }

  disconnect(sessionIds: ReadonlySet<number>): void {
    this.#connection?.disconnect?.(sessionIds);
  }

  stop(): void {
    this.#routeToPeer.stop();
    this.#connection?.close();
    this.#connection = undefined;
    this.#context.events.noteStop(this.#config.name);
    clearImmediate(this.#review);
    for (const blockPolicy of this.#blockPolicies) this.#removeBlockPolicy(blockPolicy);
    for (const child of this.#children.values()) child.clear();
    if (this.#isolation) this.#context.keying.removePolicy(this.#isolation);
    this.#isolation = undefined;
  }

  acquire(policy: Policy, local: Selector, remote: Selector): void {
    for (const [name, child] of this.#children) {
      if (child.all.includes(policy)) return this.#connection?.acquire(name, local, remote);
    }
  }

  expire(child: InstalledChild, limit: 'soft' | 'hard'): void {
    this.#connection?.expire(child, limit);
  }

  peerMoved(child: InstalledChild, address: string, port: number): void {
    this.#connection?.peerMoved(child, address, port);
  }

  refused(child: InstalledChild, reason: string): void {
    this.#connection?.refused(child, reason);
  }

  lost(child: InstalledChild): void {
    this.#connection?.lost(child);
  }

  status(): TunnelStatus {
    const report = this.#connection?.report();
    const children =
      report?.children.map((child) => ({
        ...childStatus(child.installed, child),
        ...ikeChildStatus(child),
      })) ?? [];
    const pool = this.#connection?.reportPool?.();
    const addresses = this.#connection?.assignment?.addresses ?? [];
    return {
      ...this.#condition(report),
      ...(report?.details && ikeStatus(report.details)),
      children,
      ...(pool && { pool: poolStatus(pool) }),
      ...(this.#config.virtualIp && {
        virtual_ip: { addresses, dns: this.needs.device?.dns ?? NO_DNS },
      }),
    };
  }

  /** Without the children, of which a pool has thousands. */
  #condition(report?: ConnectionReport): TunnelStatus {
    const { name, local, remote } = this.#config;
    const downReason = this.#downReason(report);
    const ends = report?.peer ?? this.#peerRoute.ends;
    return {
      name,
      state: downReason?.state ?? report?.state ?? 'down',
      reason: (downReason ?? report?.problem)?.reason ?? null,
      reason_code: (downReason ?? report?.problem)?.code ?? null,
      local: ends?.local ?? local ?? null,
      remote: ends?.remote ?? remote,
      remote_id: report?.peer?.id ?? null,
      ike: report?.peer?.ike ?? null,
      children: [],
    };
  }

  /** A reason that lies with this host, and so is unknown to IKE. */
  #downReason(report?: ConnectionReport): DownReason | undefined {
    if (report === undefined) return this.#config.isRemnant ? REMNANT : DISABLED;
    const isHostBehind = this.#blockPolicies.size > 0 || this.#pendingAssignments > 0;
    const isAssigning = this.#config.virtualIp && this.#review !== undefined;
    if (report.state === 'up' && (isHostBehind || (isAssigning && this.#assignedDevice())))
      return UNGUARDED;
    return report.peer === undefined ? this.#peerRoute.downReason : undefined;
  }

  #command(verb: 'rekey' | 'prove'): Promise<void> {
    const connection = this.#enabledConnection();
    return new Promise((resolve, reject) => {
      connection[verb]((failure) => (failure ? reject(new Failure(failure)) : resolve()));
    });
  }

  #enabledConnection(): Connection {
    if (this.#connection) return this.#connection;
    throw new Failure(`${this.#config.name} is down: ${this.#downReason()?.reason}`);
  }

  #asHost(): ConnectionHost {
    const tunnel = this.#config.name;
    const policiesOf = (name: string): ChildPolicies => {
      const policies = this.#children.get(name);
      if (policies === undefined) throw new RangeError(`${tunnel} has no child named ${name}`);
      return policies;
    };
    return {
      selectorsOf: ({ name }, ends) => policiesOf(name).describe(ends),
      policyOf: ({ name }, ends) => this.#policyBetween(policiesOf(name), ends),
      pathMtu: (ends) => pathMtuOf(this.#config, findRoute(ends, this.#context.mark).route),
      onRetry: () => this.#routeToPeer.lookUp(this.#peerRoute),
      onEvent: (event) =>
        this.#context.events.tell(tunnel, 'session' in event ? sessionEvent(event) : event),
      onChange: () => (this.#review ??= setImmediate(() => this.#followChildren())),
      log: (level, message, fields) => this.#context.log[level](message, { tunnel, ...fields }),
    };
  }

  #take(peerRoute: PeerRoute): void {
    const { ends, downReason } = (this.#peerRoute = peerRoute);
    if (ends) for (const child of this.#children.values()) this.#policyBetween(child, ends);
    this.#connection?.setRoute(ends);
    if (downReason?.code === 'no_local_address') this.#connection?.loseAddress();
    this.#renewNeeds();
    this.#noteChange();
    if (downReason?.state !== 'waiting' || !this.#connection) return;
    this.#context.log.warn(`waiting: ${downReason.reason}`, { tunnel: this.#config.name });
  }

  /** Without the block policy, answers to the first packets would leave by the ordinary route. */
  #policyBetween(child: ChildPolicies, ends: Ends): Policy {
    return child.between(ends, (policy) => {
      const blockPolicy: Policy = {
        ...policy,
        action: 'discard',
        order: this.#position.order - JUST_AHEAD,
      };
      this.#context.keying.addPolicy(blockPolicy);
      this.#blockPolicies.add(blockPolicy);
      this.#renewNeeds();
      this.#context.updateHost(() => this.#removeBlockPolicy(blockPolicy));
    });
  }

  #removeBlockPolicy(blockPolicy: Policy): void {
    if (!this.#blockPolicies.delete(blockPolicy)) return;
    this.#context.keying.removePolicy(blockPolicy);
    this.#noteChange();
  }

  #noteChange(): void {
    const status = (): TunnelStatus => this.#condition(this.#connection?.report());
    if (this.#connection) this.#context.events.noteChange(this.#config.name, { status });
  }

  /** What our device should now be, if the server has given us something new or is gone. */
  #assignedDevice(): TunnelNeeds['device'] {
    const { device } = this.needs;
    const assigned =
      device && this.#connection && withAssignment(device, this.#config, this.#connection);
    return isDeepStrictEqual(assigned, device) ? undefined : assigned;
  }

  #followAssignment(): void {
    const device = this.#assignedDevice();
    if (device === undefined) return;
    this.needs = { ...this.needs, device };
    this.#pendingAssignments += 1;
    this.#context.updateHost(() => {
      this.#pendingAssignments -= 1;
      this.#noteChange();
    });
  }

  #policiesInUse(child: ChildPolicies): Policy[] {
    const { ends } = this.#peerRoute;
    const installed = this.#connection?.senders() ?? [];
    return [...installed.map(({ policy }) => policy), ...(ends ? [child.between(ends)] : [])];
  }

  #followChildren(): void {
    this.#review = undefined;
    this.#noteChange();
    // The host has all that a pool needs, whoever comes and goes.
    if (this.#config.pool) return;
    if (this.#config.virtualIp) this.#followAssignment();
    const installed = this.#connection?.senders() ?? [];
    // Without carrier no packet would come to make the demand.
    const awaitsDemand =
      this.#connection !== undefined &&
      this.#config.keying.children.some(({ start }) => start === 'on-demand');
    this.#context.setCarrier(this.#position.interfaceId, installed.length > 0 || awaitsDemand);
    if (installed.some(({ mtu }) => mtu > this.needs.mtu)) this.#renewNeeds();
  }

  #renewNeeds(): void {
    const config = this.#config;
    const { ends, route } = this.#peerRoute;
    const policies = [...this.#children.values()].flatMap((child) => child.all);
    const installed = config.pool ? [] : (this.#connection?.senders() ?? []);
    const { peer } = this.needs;
    const needs = {
      ...this.needs,
      policies,
      snat: sourceNatOf(config, this.#position, policies),
      peer: peer.nested && ends ? { ...peer, remote: ends.remote } : peer,
      mtu: installed.reduce(
        (largest, { mtu }) => Math.max(largest, mtu),
        route ? expectedMtu(config, route) : this.needs.mtu,
      ),
    };
    if (isDeepStrictEqual(needs, this.needs)) return;
    this.needs = needs;
    this.#context.updateHost();
  }
}
