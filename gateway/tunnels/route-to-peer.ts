// Where an IKE tunnel initiates to: the peer's address, looked up if need be, and the route there.
import type { IkeTunnelConfig } from '../../config/model.js';
import type { Ends } from '../../ipsec/ike/settings.js';
import type { Route } from '../dataplane/route-probe.js';
import { HostName } from './host-name.js';
import { findRoute } from './route.js';
import type { DownReason, TunnelContext } from './tunnel.js';

export interface PeerRoute {
  readonly ends?: Ends;
  readonly route?: Route;
  readonly downReason?: DownReason;
}

export class RouteToPeer {
  readonly #config: IkeTunnelConfig;
  readonly #mark: number;
  readonly #name?: HostName;

  /** `onLookup` is called with each answer of the name service. */
  constructor(config: IkeTunnelConfig, { mark, resolver }: TunnelContext, onLookup: () => void) {
    this.#config = config;
    this.#mark = mark;
    if (config.remoteKind === 'name') this.#name = new HostName(config, resolver, onLookup);
  }

  /** With `remote: any` there is no route, and no reason to be down. */
  find(): PeerRoute {
    const { local, remote, remoteKind } = this.#config;
    const candidates = remoteKind === 'address' ? [remote] : (this.#name?.addresses ?? []);
    let downReason = this.#name?.downReason;
    for (const remote of candidates) {
      const { route, downReason: noRoute } = findRoute({ local, remote }, this.#mark);
      if (route) return { ends: { local: route.source, remote }, route };
      downReason = noRoute;
    }
    return { downReason };
  }

  lookUp(failed?: PeerRoute): void {
    this.#name?.lookUp(failed?.ends?.remote);
  }

  stop(): void {
    this.#name?.stop();
  }
}
