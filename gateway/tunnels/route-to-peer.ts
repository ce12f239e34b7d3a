// Where an IKE tunnel initiates to: the peer's address, looked up if need be, and the route there.
import type { IkeTunnelConfig } from '../../config/model.js';
import type { Ends } from '../../ipsec/ike/settings.js';
import type { Route } from '../dataplane/route-probe.js';
import { HostName } from './host-name.js';
import { findRoute } from './route.js';
import type { Obstacle, TunnelContext } from './tunnel.js';

export interface Way {
  readonly ends?: Ends;
  readonly route?: Route;
  readonly obstacle?: Obstacle;
}

export class WayToPeer {
  readonly #config: IkeTunnelConfig;
  readonly #mark: number;
  readonly #name?: HostName;

  /** `onLookup` is called with each answer of the name service. */
  constructor(config: IkeTunnelConfig, { mark, resolver }: TunnelContext, onLookup: () => void) {
    this.#config = config;
    this.#mark = mark;
    if (config.remoteKind === 'name') this.#name = new HostName(config, resolver, onLookup);
  }

  /** With `remote: any` there is neither a way nor an obstacle. */
  find(): Way {
    const { local, remote, remoteKind } = this.#config;
    const candidates = remoteKind === 'address' ? [remote] : (this.#name?.addresses ?? []);
    let obstacle = this.#name?.obstacle;
    for (const remote of candidates) {
      const { route, obstacle: noRoute } = findRoute({ local, remote }, this.#mark);
      if (route) return { ends: { local: route.source, remote }, route };
      obstacle = noRoute;
    }
    return { obstacle };
  }

  lookUp(failed?: Way): void {
    this.#name?.lookUp(failed?.ends?.remote);
  }

  stop(): void {
    this.#name?.stop();
  }
}
