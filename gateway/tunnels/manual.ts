// A tunnel with manual keys. It is up whenever this host has a route to the peer.
import { isDeepStrictEqual } from 'node:util';
import type { ManualTunnelConfig } from '../../config/model.js';
import { CHECKPOINT_WORDS } from '../../ipsec/keying.js';
import type { InstalledChild, Policy } from '../../ipsec/keying.js';
import { trafficSeen } from '../../ipsec/spd/translation.js';
import { childStatus } from '../daemon/status.js';
import type { TunnelStatus } from '../daemon/status.js';
import type { Route } from '../dataplane/route-probe.js';
import { needsOf, outerPath } from './needs.js';
import type { TunnelNeeds } from './needs.js';
import { findRoute } from './route.js';
import type { SpdPosition } from './spd-position.js';
import { DISABLED } from './tunnel.js';
import type { DownReason, Tunnel, TunnelContext } from './tunnel.js';

const KEYS_EXHAUSTED: DownReason = {
  state: 'down',
  code: 'keys_exhausted',
  reason: 'its sequence numbers are used up; give both ends new keys and restart them',
};

export const INSTALL_FAILED = 'install_failed';

export class ManualTunnel implements Tunnel {
  needs: TunnelNeeds;
  readonly #config: ManualTunnelConfig;
  #position: SpdPosition;
  readonly #context: TunnelContext;
  /** If new SAs counted from 1, a peer with a replay window would drop as many as the old had sent. */
  readonly #lastSequences: Uint32Array;
  /** Of the present child. Any other starts afresh, since its peer may have too. */
  #checkpoint?: Uint32Array;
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
    this.#lastSequences = hasSameKeys
      ? predecessor.#lastSequences
      : sharedWords(config.keying.outbound.length);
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
    if (this.#downReason === KEYS_EXHAUSTED || this.#downReason?.code === INSTALL_FAILED) return;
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

  reorder(order: number): [Policy, number][] {
    this.#position = { ...this.#position, order };
    return this.needs.policies.map((policy) => [policy, order]);
  }

  stop(): void {
    this.#leaveEngine();
    this.#context.events.noteStop(this.#config.name);
  }

  #leaveEngine(): void {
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

  refused(_child: InstalledChild, reason: string): void {
    this.#child = undefined;
    this.#downReason = { state: 'down', code: INSTALL_FAILED, reason };
    this.#announce();
  }

  /** Its IVs start at random again, as they do after a restart. */
  lost(): void {
    this.#install(this.#checkpoint);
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
      children: child
        ? [
            childStatus(child, {
              ...trafficSeen('there', child.policy, child.policy.nat),
              ...keying,
              name,
            }),
          ]
        : [],
    };
  }

  /** Only once the host is set up do its rules know our mark, and the way into a carrying tunnel. */
  #findRouteAgain(): void {
    const { route = this.#route, downReason } = findRoute(this.#config, this.#context.mark);
    this.#route = route;
    if (this.#config.enabled) this.#downReason = downReason;
    const needs = needsOf(this.#config, this.#position, route);
    const isNews = !selectsTheSame(needs, this.needs);
    this.needs = needs;
    if (isNews) this.#context.updateHost();
  }

  #takeNewRoute(): void {
    const needs = needsOf(this.#config, this.#position, this.#route);
    if (this.#child && selectsTheSame(needs, this.needs)) {
      const { path, pathMtu } = outerPath(this.#config, this.#route);
      this.#context.keying.move(this.#child, path, pathMtu);
      this.needs = { ...needs, policies: this.needs.policies };
    } else {
      this.#context.keying.replacePolicies(() => {
        this.#leaveEngine();
        this.needs = needs;
        this.#enterEngine();
      });
    }
  }

  #enterEngine(): void {
    this.#context.keying.addPolicy(this.needs.policies[0]);
    if (!this.#downReason) this.#install();
  }

  #install(checkpoint = sharedWords(CHECKPOINT_WORDS * this.#lastSequences.length)): void {
    this.#checkpoint = checkpoint;
    const { keying } = this.#context;
    const { mode, replayWindow, via, tfcPadTo, dummyIntervalMs, keying: manual } = this.#config;
    const [policy] = this.needs.policies;
    this.#child = keying.install({
      ...outerPath(this.#config, this.#route),
      policy,
      ...trafficSeen('there', policy, policy.nat),
      mode,
      inbound: manual.inbound,
      outbound: manual.outbound,
      manual: true,
      lastSequences: this.#lastSequences,
      checkpoint,
      esn: manual.esn,
      replayWindow,
      via,
      tfcPadTo,
      dummyIntervalMs,
    });
    keying.activate(this.#child);
  }

  #announce(): void {
    const { log } = this.#context;
    const tunnel = this.#config.name;
    this.#context.events.noteChange(tunnel, this);
    this.#context.setCarrier(this.#position.interfaceId, this.#downReason === undefined);
    if (this.#downReason) {
      const { state, reason } = this.#downReason;
      log[this.#downReason === DISABLED ? 'info' : 'warn'](`${state}: ${reason}`, { tunnel });
      return;
    }
    const child = this.#child;
    this.#context.keying.whenApplied(() => {
      if (child === undefined || child !== this.#child) return;
      const { path, mtu, driver } = child;
      log.info('up', { tunnel, local: path.local, remote: path.remote, mtu, driver });
    });
  }
}

function sharedWords(count: number): Uint32Array {
  return new Uint32Array(new SharedArrayBuffer(count * Uint32Array.BYTES_PER_ELEMENT));
}

function selectsTheSame({ policies: [a] }: TunnelNeeds, { policies: [b] }: TunnelNeeds): boolean {
  return isDeepStrictEqual([a.local, a.remote], [b.local, b.remote]);
}
