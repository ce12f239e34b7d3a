// A gateway with `stack: userspace`. Its clear packets end in a stack of its own, so it needs
// nothing of the host but a UDP port, and changes nothing there.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { isManual } from '../../config/model.js';
import type { Config, TunnelConfig, UserspaceConfig } from '../../config/model.js';
import { keyNeedingKernel, needsKernel } from '../../config/stack.js';
import type { Log } from '../daemon/log.js';
import { Failure } from '../failure.js';
import { Gateway } from '../gateway.js';
import type { Host, HostClient, HostSetup } from '../host/setup.js';
import type { Changes } from '../tunnels/tunnel-set.js';
import { Link } from './link/link.js';
import { Network } from './network.js';
import { Routes } from './routes.js';
import { Services } from './services/services.js';
import { CLOSED_BY_OWNER } from './socket.js';

/** The kernel does not tell us when its routes change, so we take them to, every few seconds. */
const TICKS_PER_LOOK = 10;

export class UserspaceGateway extends Gateway {
  readonly routes: Routes;
  readonly network: Network;
  readonly #link: Link;
  readonly #services: Services;

  static async create(config: Config, log: Log): Promise<UserspaceGateway> {
    const userspace = userspaceOf(config);
    const port = userspace.port || (await findFreePort());
    return new UserspaceGateway({ ...config, userspace: { ...userspace, port } }, log);
  }

  private constructor(config: Config, log: Log) {
    const link = new Link((path) => routes.egressOf(path));
    const host = new StackHost();
    // No mark: it would need a capability, and no rule of ours looks for it.
    super({ ...config, mark: 0 }, log, host, link);
    const { stack } = (this.#link = link);
    const routes: Routes = (this.routes = new Routes(this));
    this.network = new Network(this, stack, routes);
    this.#services = new Services(this.network, log);
    host.onChange = (setup) => {
      routes.update(setup);
      stack.tcp.abortAll('ECONNABORTED', (path) => routes.egressOf(path) === undefined);
    };
  }

  /** A port that is taken refuses the whole change. */
  override async apply(config: Config): Promise<Changes> {
    const fitted = { ...config, tunnels: config.tunnels.map(inUdp) };
    return this.#services.change(userspaceOf(config), () => super.apply(fitted));
  }

  override async add(config: Config): Promise<void> {
    await this.apply(config);
  }

  /** The resets leave while there are still SAs to carry them. */
  override async stop(): Promise<void> {
    this.running = false;
    this.#services.close();
    this.#link.stack.tcp.abortAll(CLOSED_BY_OWNER);
    await this.#link.drain();
    await super.stop();
    this.packets.producers.close();
  }
}

function userspaceOf({ userspace }: Config): UserspaceConfig {
  if (userspace) return userspace;
  throw new Failure('this gateway runs with "stack: userspace", which only a restart can change');
}

/** IKE then starts on the port of ESP, too (RFC 7296 §2.23), and needs no port 500. */
function inUdp(tunnel: TunnelConfig): TunnelConfig {
  const key = keyNeedingKernel(tunnel);
  if (key)
    throw new Failure(`${tunnel.name}: ${needsKernel(key).problem}; ${needsKernel(key).fix}`);
  if (isManual(tunnel)) return { ...tunnel, encap: 'udp' };
  return { ...tunnel, keying: { ...tunnel.keying, encap: 'udp' } };
}

async function findFreePort(): Promise<number> {
  const socket = createSocket('udp4').bind(0);
  await once(socket, 'listening');
  const { port } = socket.address();
  await once(socket.close(), 'close');
  return port;
}

/** There are no routes to make and no guard: what the stack sends can only enter the engine. */
class StackHost implements Host {
  onChange?: (setup: HostSetup) => void;
  #client?: HostClient;
  #isUpdateDue = false;
  #waiting: (() => void)[] = [];
  #ticks = 0;

  async serve(client: HostClient): Promise<void> {
    await client.beforeChange(client.setup());
    this.#client = client;
    this.#meet(client);
  }

  update(onUpdated?: () => void): void {
    if (onUpdated) this.#waiting.push(onUpdated);
    if (this.#isUpdateDue) return;
    this.#isUpdateDue = true;
    setImmediate(() => {
      this.#isUpdateDue = false;
      if (this.#client) this.#meet(this.#client);
    });
  }

  markOutdated(): void {
    this.update();
  }

  tick(followRoutes: (hasRoutingChanged: boolean) => boolean): void {
    if (followRoutes(++this.#ticks % TICKS_PER_LOOK === 0)) this.update();
  }

  close(): Promise<void> {
    this.#client = undefined;
    return Promise.resolve();
  }

  #meet(client: HostClient): void {
    client.onMet(client.setup());
    this.onChange?.(client.setup());
    for (const onUpdated of this.#waiting.splice(0)) onUpdated();
  }
}
