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
import type { Place } from './spd-position.js';
import { DISABLED } from './tunnel.js';
import type { Obstacle, Tunnel, TunnelContext } from './tunnel.js';

const KEYS_EXHAUSTED: Obstacle = {
  state: 'down',
  code: 'keys_exhausted',
  reason: 'its sequence numbers are used up; give both ends new keys and restart them',
};

export class ManualTunnel implements Tunnel {
  needs: TunnelNeeds;
  readonly #config: ManualTunnelConfig;
  #place: Place;
  readonly #context: TunnelContext;
  readonly #numbering: Numbering;
  /** The last route that worked. The SAs outlast its loss, so their sequence numbers do too. */
  #route?: Route;
  #obstacle?: Obstacle;
  #child?: InstalledChild;

  /** `predecessor` is the tunnel that a reload replaces with this one. */
  constructor(
    config: ManualTunnelConfig,
    place: Place,
    context: TunnelContext,
    predecessor?: Tunnel,
  ) {
    this.#config = config;
    this.#place = place;
    this.#context = context;
    const hasSameKeys =
      predecessor instanceof ManualTunnel &&
      isDeepStrictEqual(predecessor.#config.keying.outbound, config.keying.outbound);
    this.#numbering = hasSameKeys ? predecessor.#numbering : new Numbering();
    const { route, obstacle } = findRoute(config, context.mark);
    this.#route = route;
    this.#obstacle = config.enabled ? obstacle : DISABLED;
    this.needs = needsOf(config, place, route);
  }

  start(): void {
    this.#findRouteAgain();
    this.#enterEngine();
    this.#announce();
  }

  followRoute(): void {
    if (this.#obstacle === KEYS_EXHAUSTED) return;
    const found = findRoute(this.#config, this.#context.mark);
    const { route = this.#route } = found;
    const obstacle = this.#config.enabled ? found.obstacle : DISABLED;
    const moved = route?.source !== this.#route?.source || route?.mtu !== this.#route?.mtu;
    if (!moved && obstacle?.code === this.#obstacle?.code) return;
    this.#obstacle = obstacle;
    this.#route = route;
    if (moved) this.#takeNewRoute();
    this.#announce();
  }

  reorder(order: number): void {
    const [policy] = this.needs.policies;
    this.#place = { ...this.#place, order };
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
    this.#obstacle = KEYS_EXHAUSTED;
    this.#announce();
  }

  status(): TunnelStatus {
    const { name, local, remote, keying } = this.#config;
    const child = this.#child;
    return {
      name,
      state: this.#obstacle?.state ?? 'up',
      reason: this.#obstacle?.reason ?? null,
      reason_code: this.#obstacle?.code ?? null,
      local: this.#route?.source ?? local ?? null,
      remote,
      remote_id: null,
      ike: null,
      children: child ? [childStatus(child, { ...child.policy, ...keying, name })] : [],
    };
  }

  /** Only once the host is set up do its rules know our mark, and the way into a carrying tunnel. */
  #findRouteAgain(): void {
    const { route = this.#route, obstacle } = findRoute(this.#config, this.#context.mark);
    this.#route = route;
    if (this.#config.enabled) this.#obstacle = obstacle;
    const needs = needsOf(this.#config, this.#place, route);
    const isNews = !isDeepStrictEqual(needs.policies, this.needs.policies);
    this.needs = needs;
    if (isNews) this.#context.updateHost();
  }

  #takeNewRoute(): void {
    const needs = needsOf(this.#config, this.#place, this.#route);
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
    if (this.#obstacle) return;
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
    this.#context.setCarrier(this.#place.interfaceId, this.#obstacle === undefined);
    if (this.#obstacle) {
      const { state, reason } = this.#obstacle;
      log[this.#obstacle === DISABLED ? 'info' : 'warn'](`${state}: ${reason}`, { tunnel });
    } else if (this.#child) {
      const { path, mtu, driver } = this.#child;
      log.info('up', { tunnel, local: path.local, remote: path.remote, mtu, driver });
    }
  }
}
