// A running gateway: its tunnels, the packet path that they key, and the host that they guard.
import { randomFillSync } from 'node:crypto';
import type { Config } from '../config/model.js';
import { inSlices } from '../config/steps.js';
import type { KeyManager } from '../ipsec/ike/api.js';
import { Ike } from '../ipsec/ike/ike.js';
import type { Policy } from '../ipsec/keying.js';
import type { Log } from './daemon/log.js';
import { withHostProblem } from './daemon/status.js';
import type { GatewayStatus } from './daemon/status.js';
import { Interfaces } from './dataplane/interfaces.js';
import { PacketPath } from './dataplane/packet-path.js';
import type { StandingGuard } from './host/apply.js';
import { HostReconciler } from './host/reconciler.js';
import type { HostSetup } from './host/setup.js';
import type { Producers } from './ocf/producers.js';
import { sendIke } from './tunnels/ike-transport.js';
import { hostSetup, leadingPolicies } from './tunnels/needs.js';
import { Resolver } from './tunnels/resolver.js';
import { TunnelSet } from './tunnels/tunnel-set.js';
import type { Changes } from './tunnels/tunnel-set.js';
import type { Tunnel, TunnelContext } from './tunnels/tunnel.js';

const TICK_MS = 500;
const IKE_TICK_MS = 250;

export class Gateway {
  running = false;
  readonly tunnels = new TunnelSet();
  #config: Config;
  readonly #path: PacketPath;
  readonly #ike: KeyManager;
  readonly #interfaces: Interfaces;
  readonly #host: HostReconciler;
  readonly #context: TunnelContext;
  #leadingPolicies: readonly Policy[] = [];
  #timers: NodeJS.Timeout[] = [];
  #isApplying = false;

  constructor(config: Config, log: Log) {
    this.#config = config;
    this.#path = new PacketPath(config, log, {
      keying: this.tunnels,
      onTunLost: () => this.#host.markOutdated(),
      onDatagram: (bytes, local, remote) => this.#ike.receive({ bytes, local, remote }),
    });
    this.#ike = new Ike({
      keying: this.#path.engine,
      crypto: this.#path.framework,
      fillRandom: randomFillSync,
      send: (datagram, via) => sendIke(this.#path, datagram, via),
      log: (level, message, fields) => log[level](message, fields),
    });
    this.#interfaces = new Interfaces(this.#path.dataplane);
    this.#host = new HostReconciler(log, (setup) => this.#interfaces.open(setup));
    this.#context = {
      keying: this.#path.engine,
      ike: this.#ike,
      log,
      resolver: new Resolver(),
      mark: config.mark,
      updateHost: (onUpdated) => this.#updateHost(onUpdated),
      setCarrier: (id, isUp) => {
        if (this.#interfaces.setCarrier(id, isUp)) this.#updateHost();
      },
    };
    this.#tickIke();
  }

  /** Starts, or moves to another configuration. Calls must not overlap. */
  async apply(config: Config): Promise<Changes> {
    this.#isApplying = true;
    try {
      await this.#host.settle();
      // Sockets open before their tunnels exist, and an early peer would be refused as a stranger.
      this.#path.dataplane.holdNew();
      return await this.#apply(config);
    } finally {
      this.#path.dataplane.readNew();
      this.#isApplying = false;
      this.#followHost();
    }
  }

  get config(): Config {
    return this.#config;
  }

  get guard(): StandingGuard | undefined {
    return this.#host.guard;
  }

  get path(): PacketPath {
    return this.#path;
  }

  get producers(): Producers {
    return this.#path.producers;
  }

  status(name?: string): GatewayStatus {
    const tunnels = name === undefined ? this.tunnels.all : [this.tunnels.get(name)];
    return { tunnels: tunnels.map((tunnel) => this.statusOf(tunnel)), ...this.counters() };
  }

  statusOf(tunnel: Tunnel): GatewayStatus['tunnels'][number] {
    const status = withHostProblem(tunnel.status(), this.#host.problem);
    return { ...status, ...this.#path.tunnelCounters.totalsOf(status.name) };
  }

  counters(): Omit<GatewayStatus, 'tunnels'> {
    this.#path.dataplane.countKernelDrops();
    return { drops: this.#path.drops, ike_counters: this.#ike.counters };
  }

  /** Tells the peers, and leaves the guard in place. Does nothing a second time. */
  async stop(): Promise<void> {
    this.running = false;
    this.#timers.forEach(clearInterval);
    await this.#host.close();
    await this.tunnels.stopAll();
    this.#path.close();
  }

  /** All that can be refused is tried before the routes are changed, and the guard precedes the keys. */
  async #apply(config: Config): Promise<Changes> {
    const members = await inSlices(this.tunnels.propose(config.tunnels, this.#context));
    const tunnels = members.map(({ tunnel }) => tunnel);
    const setup = this.#setupFor(config, tunnels);
    const plan = await this.#host.check(setup);
    this.#path.listen(setup.udpPorts, [
      ...new Set(tunnels.flatMap(({ needs }) => needs.rawProtocols)),
    ]);

    this.#interfaces.closeOthers(setup);
    await this.#host.apply(plan).catch((error) => {
      // The tunnels are still the old ones, so the host has to go back to them.
      this.#host.markOutdated();
      throw error;
    });
    this.#config = config;
    if (!this.running) this.#startClocks();
    this.running = true;
    this.#replaceLeadingPolicies(leadingPolicies(config));
    const changes = this.tunnels.adopt(members);
    this.#path.tunnelCounters.forget(changes.removed);
    return changes;
  }

  #replaceLeadingPolicies(policies: readonly Policy[]): void {
    for (const policy of this.#leadingPolicies) this.#path.engine.removePolicy(policy);
    for (const policy of policies) this.#path.engine.addPolicy(policy);
    this.#leadingPolicies = policies;
  }

  #startClocks(): void {
    this.#path.tick(performance.now());
    this.#tickIke();
    this.#timers = [
      setInterval(() => this.#tick(), TICK_MS),
      setInterval(() => this.#tickIke(), IKE_TICK_MS),
    ];
  }

  #tickIke(): void {
    this.#ike.tick(performance.now(), Date.now());
  }

  #tick(): void {
    this.#path.tick(performance.now());
    if (this.tunnels.followRoutes(this.#host.takeRoutingNews())) this.#host.markOutdated();
    this.#followHost();
  }

  #updateHost(onUpdated?: () => void): void {
    this.#host.updateNow(onUpdated);
    this.#followHost();
  }

  #followHost(): void {
    if (!this.running || this.#isApplying) return;
    this.#host.follow(performance.now(), () => this.#setupFor(this.#config, this.tunnels.all));
  }

  #setupFor(config: Config, tunnels: readonly Tunnel[]): HostSetup {
    const needs = tunnels.map(({ needs }) => needs);
    // The sockets keep the mark that they were opened with, whatever a reload says.
    return this.#interfaces.ranked({ ...hostSetup(config, needs), mark: this.#context.mark });
  }
}
