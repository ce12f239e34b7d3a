// A tunnel with manual keys. It is up whenever this host has a route to the peer.
import { isDeepStrictEqual } from 'node:util';
import type { ManualTunnelConfig } from '../../config/model.js';
import type { InstalledChild } from '../../ipsec/keying.js';
import { childStatus } from '../daemon/status.js';
import type { TunnelStatus } from '../daemon/status.js';
import type { Route } from '../dataplane/route-probe.js';
import { needsOf, outerPath } from './needs.js';
import type { TunnelNeeds } from './needs.js';
import { Numbering } from './numbering.js';
import { findRoute } from './route.js';
import type { SpdPosition } from './spd-position.js';
import { DISABLED } from './tunnel.js';
import type { DownReason, Tunnel, TunnelContext } from './tunnel.js';

const KEYS_EXHAUSTED: DownReason = {
  state: 'down',
  code: 'keys_exhausted',
  reason: 'its sequence numbers are used up; give both ends new keys and restart them',
};

export class ManualTunnel implements Tunnel {
  needs: TunnelNeeds;
  readonly #config: ManualTunnelConfig;
  #position: SpdPosition;
  readonly #context: TunnelContext;
  readonly #numbering: Numbering;
  /** The last route that worked. The SAs outlast its loss, so their sequence numbers do too. */
  #route?: Route;
  #downReason?: DownReason;
  #child?: InstalledChild;

  /** `predecessor` is the tunnel that a reload replaces with this one. */
  constructor(
    config: ManualTunnelConfig,
    position: SpdPosition,
    context: TunnelContext,
    predecessor?: Tunnel,
  ) {
    this.#config = config;
    this.#position = position;
    this.#context = context;
    const hasSameKeys =
      predecessor instanceof ManualTunnel &&
      isDeepStrictEqual(predecessor.#config.keying.outbound, config.keying.outbound);
    this.#numbering = hasSameKeys ? predecessor.#numbering : new Numbering();
    const { route, downReason } = findRoute(config, context.mark);
    this.#route = route;
    this.#downReason = config.enabled ? downReason : DISABLED;
    this.needs = needsOf(config, position, route);
  }

  start(): void {
    this.#findRouteAgain();
    this.#enterEngine();
    this.#announce();
  }

  followRoute(): void {
    if (this.#downReason === KEYS_EXHAUSTED) return;
    const found = findRoute(this.#config, this.#context.mark);
    const { route = this.#route } = found;
    const downReason = this.#config.enabled ? found.downReason : DISABLED;
    const moved = route?.source !== this.#route?.source || route?.mtu !== this.#route?.mtu;
    if (!moved && downReason?.code === this.#downReason?.code) return;
    this.#downReason = downReason;
    this.#route = route;
    if (moved) this.#takeNewRoute();
    this.#announce();
  }

  reorder(order: number): void {
    const [policy] = this.needs.policies;
    this.#position = { ...this.#position, order };
    this.needs = { ...this.needs, policies: [{ ...policy, order }] };
    this.#context.keying.replacePolicy(policy, this.needs.policies[0]);
  }

  stop(): void {
    for (const policy of this.needs.policies) this.#context.keying.removePolicy(policy);
    this.#child = undefined;
  }

  expire(_child: InstalledChild, limit: 'soft' | 'hard'): void {
    if (limit === 'soft') {
      const message = 'its sequence numbers are running low; give both ends new keys soon';
      return this.#context.log.warn(message, { tunnel: this.#config.name });
    }
    this.#child = undefined;
    this.#downReason = KEYS_EXHAUSTED;
    this.#announce();
  }

  status(): TunnelStatus {
    const { name, local, remote, keying } = this.#config;
    const child = this.#child;
    return {
      name,
      state: this.#downReason?.state ?? 'up',
      reason: this.#downReason?.reason ?? null,
      reason_code: this.#downReason?.code ?? null,
      local: this.#route?.source ?? local ?? null,
      remote,
      remote_id: null,
      ike: null,
      children: child ? [childStatus(child, { ...child.policy, ...keying, name })] : [],
    };
  }

  /** Only once the host is set up do its rules know our mark, and the way into a carrying tunnel. */
  #findRouteAgain(): void {
    const { route = this.#route, downReason } = findRoute(this.#config, this.#context.mark);
    this.#route = route;
    if (this.#config.enabled) this.#downReason = downReason;
    const needs = needsOf(this.#config, this.#position, route);
    const isNews = !isDeepStrictEqual(needs.policies, this.needs.policies);
    this.needs = needs;
    if (isNews) this.#context.updateHost();
  }

  #takeNewRoute(): void {
    const needs = needsOf(this.#config, this.#position, this.#route);
    if (this.#child && isDeepStrictEqual(needs.policies, this.needs.policies)) {
      const { path, pathMtu } = outerPath(this.#config, this.#route);
      this.#context.keying.move(this.#child, path, pathMtu);
      this.needs = { ...needs, policies: this.needs.policies };
    } else {
      this.stop();
      this.needs = needs;
      this.#enterEngine();
    }
  }

  #enterEngine(): void {
    const { keying } = this.#context;
    const { mode, replayWindow, via, tfcPadTo, dummyIntervalMs, keying: manual } = this.#config;
    const [policy] = this.needs.policies;
    keying.addPolicy(policy);
    if (this.#downReason) return;
    this.#child = keying.install({
      ...outerPath(this.#config, this.#route),
      policy,
      local: policy.local,
      remote: policy.remote,
      mode,
      inbound: manual.inbound,
      outbound: manual.outbound,
      manual: true,
      esn: manual.esn,
      replayWindow,
      via,
      tfcPadTo,
      dummyIntervalMs,
    });
    this.#numbering.continueIn(this.#child);
    keying.activate(this.#child);
  }

  #announce(): void {
    const { log } = this.#context;
    const tunnel = this.#config.name;
    this.#context.setCarrier(this.#position.interfaceId, this.#downReason === undefined);
    if (this.#downReason) {
      const { state, reason } = this.#downReason;
      log[this.#downReason === DISABLED ? 'info' : 'warn'](`${state}: ${reason}`, { tunnel });
    } else if (this.#child) {
      const { path, mtu, driver } = this.#child;
      log.info('up', { tunnel, local: path.local, remote: path.remote, mtu, driver });
    }
  }
}
