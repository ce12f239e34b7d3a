// The forwards, exposed ports and proxies of a configuration, and their changes at a reload.
import type { Socket } from 'node:net';
import type { ListenAddress, Relay, UserspaceConfig } from '../../../config/model.js';
import type { Log } from '../../daemon/log.js';
import { codeOf, Failure, messageOf } from '../../failure.js';
import type { Network } from '../network.js';
import { serveHttpProxy } from './http-proxy.js';
import { formatAddress, resetHostSocket } from './service.js';
import type { Service, Stop } from './service.js';
import { serveSocks } from './socks.js';
import { exposeTcp, forwardTcp } from './tcp-relay.js';
import { exposeUdp, forwardUdp } from './udp-relay.js';

interface Wanted {
  readonly listen: ListenAddress;
  start(): Stop | Promise<Stop>;
}

const RELAYS = {
  forward: { tcp: forwardTcp, udp: forwardUdp },
  expose: { tcp: exposeTcp, udp: exposeUdp },
} as const;

const FIXES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'another program has that port; choose another',
  EACCES: 'this user may not use that port; choose one above 1023',
  EADDRNOTAVAIL: 'that is not an address of this host',
};

export class Services {
  /** By what they are and where they listen, such as `forward tcp 127.0.0.1:5432`. */
  readonly #running = new Map<string, Wanted & { stop: Stop }>();
  /** A service looks its settings up at each use, so a reload need not close its port. */
  #targets = new Map<string, ListenAddress>();
  #login: UserspaceConfig['proxy']['login'];
  readonly #connections = new Set<Socket>();

  constructor(
    private readonly network: Network,
    private readonly log: Log,
  ) {}

  /** Connections go on whatever becomes of their service. If `apply` fails, all is as before. */
  async change<Result>(config: UserspaceConfig, apply: () => Promise<Result>): Promise<Result> {
    const before = { services: new Map(this.#running), targets: this.#targets, login: this.#login };
    const { services, targets } = this.#wantedBy(config);
    try {
      [this.#targets, this.#login] = [targets, config.proxy.login];
      await this.#become(services);
      return await apply();
    } catch (error) {
      [this.#targets, this.#login] = [before.targets, before.login];
      await this.#become(before.services).catch((cause) => this.log.error(messageOf(cause)));
      throw error;
    }
  }

  close(): void {
    for (const { stop } of this.#running.values()) stop();
    this.#running.clear();
    this.#connections.forEach(resetHostSocket);
  }

  readonly #track = (near: Socket): void => {
    this.#connections.add(near.once('close', () => this.#connections.delete(near)));
  };

  /** Stops first, since a new service may want the port of an old one. */
  async #become(wanted: ReadonlyMap<string, Wanted>): Promise<void> {
    for (const [name, { stop }] of this.#running) {
      if (wanted.has(name)) continue;
      stop();
      this.#running.delete(name);
    }
    for (const [name, service] of wanted) {
      if (this.#running.has(name)) continue;
      try {
        this.#running.set(name, { ...service, stop: await service.start() });
      } catch (error) {
        throw new Failure(
          `cannot start ${name}: ${FIXES[codeOf(error) ?? ''] ?? messageOf(error)}`,
        );
      }
      this.log.info(`listening: ${name}`);
    }
  }

  #wantedBy(config: UserspaceConfig): {
    services: Map<string, Wanted>;
    targets: Map<string, ListenAddress>;
  } {
    const services = new Map<string, Wanted>();
    const targets = new Map<string, ListenAddress>();
    const add = (
      kind: string,
      listen: ListenAddress,
      start: (service: Service) => Stop | Promise<Stop>,
    ): string => {
      const name = `${kind} ${formatAddress(listen)}`;
      const report = (error: unknown): void => this.log.warn(`${name}: ${messageOf(error)}`);
      const service = { network: this.network, listen, report, track: this.#track };
      services.set(name, { listen, start: () => start(service) });
      return name;
    };
    for (const direction of ['forward', 'expose'] as const) {
      for (const { protocol, listen, to } of config[direction] satisfies readonly Relay[]) {
        const name = add(`${direction} ${protocol}`, listen, (service) =>
          RELAYS[direction][protocol](service, () => this.#targets.get(name) ?? to),
        );
        targets.set(name, to);
      }
    }
    const { socks, http } = config.proxy;
    if (socks) add('SOCKS proxy', socks, (service) => serveSocks(service, () => this.#login));
    if (http) add('HTTP proxy', http, (service) => serveHttpProxy(service, () => this.#login));
    return { services, targets };
  }
}
