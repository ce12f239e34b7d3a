// A running gateway, on the control thread: its tunnels, the packet path that they key, and the host
// that they guard.
import { randomFillSync } from 'node:crypto';
import { isManual } from '../config/model.js';
import type { Config, TunnelConfig } from '../config/model.js';
import type { KeyedSa, KeyManager } from '../ipsec/ike/api.js';
import { Ike } from '../ipsec/ike/ike.js';
import type { Policy } from '../ipsec/keying.js';
import type { PacketSource } from './daemon/packets/interfaces.js';
import { TunnelEvents } from './daemon/events.js';
import { HostStatus } from './daemon/host-status.js';
import { IkeWatch } from './daemon/ike-watch.js';
import type { Log } from './daemon/log.js';
import { PacketPath } from './daemon/packets/packet-path.js';
import { withHostProblem } from './daemon/status.js';
import type { GatewayStatus } from './daemon/status.js';
import { NodeEapAdapters } from './eap/adapters.js';
import { Failure } from './failure.js';
import type { Host, HostClient, HostSetup } from './host/setup.js';
import { CertificateWatch } from './pki/watch.js';
import { INSTALL_FAILED } from './tunnels/manual.js';
import { hostSetup, leadingPolicies } from './tunnels/needs.js';
import { Resolver } from './tunnels/resolver.js';
import { TunnelSet } from './tunnels/tunnel-set.js';
import type { Changes, Member } from './tunnels/tunnel-set.js';
import type { Tunnel, TunnelContext } from './tunnels/tunnel.js';

const TICK_MS = 500;
const IKE_TICK_MS = 250;

export class Gateway {
  running = false;
  readonly tunnels = new TunnelSet();
  readonly events = new TunnelEvents();
  readonly #eap = new NodeEapAdapters();
  readonly packets: PacketPath;
  readonly certificates: CertificateWatch;
  #config: Config;
  readonly ikeWatch: IkeWatch;
  readonly #ike: KeyManager;
  readonly #host: Host;
  readonly #context: TunnelContext;
  #leadingPolicies: readonly Policy[] = [];
  #hostStatus = new HostStatus();
  #timers: NodeJS.Timeout[] = [];

  constructor(config: Config, log: Log, host: Host, source: PacketSource) {
    this.#config = config;
    this.#host = host;
    const packets = (this.packets = new PacketPath({
      config,
      log,
      source,
      events: this.tunnels,
      onDeviceLost: () => host.markOutdated(),
      onDatagram: (datagram) => this.#ike.receive(datagram),
      onStray: (stray) => this.#ike.receiveStray(stray),
    }));
    this.certificates = new CertificateWatch(this.tunnels, log);
    this.ikeWatch = new IkeWatch(log);
    this.#ike = new Ike({
      observer: this.ikeWatch,
      keying: packets.keying,
      crypto: packets.producers.keyFramework,
      pki: this.certificates,
      eap: this.#eap,
      fillRandom: randomFillSync,
      send: (datagram, via) => packets.sendIke(datagram, via),
      log: (level, message, fields) => log[level](message, fields),
    });
    this.#context = {
      keying: packets.keying,
      ike: this.#ike,
      log,
      events: this.events,
      resolver: new Resolver(),
      mark: config.mark,
      updateHost: (onUpdated) => host.update(onUpdated),
      setCarrier: (id, isUp) => {
        if (packets.interfaces.setCarrier(id, isUp)) host.update();
      },
    };
    this.#tickIke();
  }

  get config(): Config {
    return this.#config;
  }

  /**
   * Starts, or moves to another configuration. Calls must not overlap. All that can be refused is
   * tried before the routes are changed, and the guard precedes the keys.
   */
  async apply(config: Config): Promise<Changes> {
    const isStart = !this.running;
    const members = this.tunnels.propose(config.tunnels, this.#context);
    const tunnels = members.map(({ tunnel }) => tunnel);
    const changes = await this.#serve(members, () => this.#adopt(config, members), {
      setup: () => this.#setupFor(config, tunnels),
    });
    if (isStart) checkManualKeys(members);
    return changes;
  }

  /** As `apply`, for a configuration that differs from the last only by `addition`. */
  async add(config: Config, addition: Pick<Config, 'tunnels' | 'records'>): Promise<void> {
    if (addition.tunnels.some((tunnel) => tunnel.interface)) return void (await this.apply(config));
    const members = this.tunnels.proposeMore(addition.tunnels, this.#context);
    const added = new Map(members.map(({ config, tunnel }) => [config.name, tunnel]));
    const all = (): Tunnel[] =>
      config.tunnels.map(({ name }) => added.get(name) ?? this.tunnels.get(name));
    const adopt = (): void => {
      this.#config = config;
      this.packets.keying.replacePolicies(() => this.tunnels.adoptMore(members));
      if (addition.tunnels.some(hasCertificates)) this.certificates.reviewSoon();
    };
    await this.#serve(members, adopt, {
      setup: () => this.#setupFor(config, all()),
      addition: this.#setupFor({ ...config, ...addition, policies: [] }, [...added.values()]),
    });
  }

  async status(name?: string): Promise<GatewayStatus> {
    const tunnels = name === undefined ? this.tunnels.all : [this.tunnels.get(name)];
    const names = tunnels.map(({ needs }) => needs.peer.tunnel);
    await this.observeHost();
    const statuses = await this.packets.measure(names, (one) =>
      this.statusOf(this.tunnels.get(one)),
    );
    return { tunnels: statuses, ...this.counters() };
  }

  /** `statusOf` and `counters` tell what it has found. */
  async observeHost(): Promise<HostStatus> {
    const observation = await this.#host.observe?.(() =>
      this.#setupFor(this.#config, this.tunnels.all),
    );
    return (this.#hostStatus = new HostStatus(observation));
  }

  statusOf(tunnel: Tunnel): GatewayStatus['tunnels'][number] {
    const own = withHostProblem(tunnel.status(), this.#host.problem);
    const status = this.#hostStatus.addTo(own, tunnel.needs);
    const expiring = this.certificates.expiringOf(status.name);
    return {
      ...status,
      ...(expiring.length > 0 && { expiring }),
      ...this.packets.tunnelCounters.totalsOf(status.name),
    };
  }

  ikeSasOf(tunnels: readonly string[]): KeyedSa[] {
    return this.#ike.sasOf(tunnels);
  }

  counters(): Omit<GatewayStatus, 'tunnels'> {
    return {
      drops: this.packets.countDrops(),
      ike_counters: this.#ike.counters,
      logins: this.#ike.logins,
      ...this.#hostStatus.summary,
    };
  }

  /** Tells the peers, and leaves the guard in place. Does nothing a second time. */
  async stop(): Promise<void> {
    this.running = false;
    this.#timers.forEach(clearInterval);
    this.certificates.stop();
    await this.#host.close();
    await this.tunnels.stopAll();
    this.#context.resolver.close();
    await this.#eap.close();
    await this.packets.close();
  }

  /** Has the host meet the needs of `members`, and then calls `adopt` once. */
  async #serve<Result>(
    members: readonly Member[],
    adopt: () => Result,
    needs: Pick<HostClient, 'setup' | 'addition'>,
  ): Promise<Result> {
    const { producers, ports, interfaces, thread } = this.packets;
    const protocols = new Set(members.flatMap(({ tunnel }) => tunnel.needs.rawProtocols));
    let adopted: { result: Result } | undefined;
    await this.#host.serve({
      ...needs,
      beforeChange: async (setup) => {
        if (!this.running) await producers.check();
        ports.open(setup.udpPorts, [...protocols]);
        await interfaces.closeOthers(setup);
      },
      onMet: (setup) => {
        interfaces.open(setup);
        adopted ??= { result: adopt() };
        // Only now, since a peer or a packet that came before its tunnel would be refused.
        this.packets.attach();
      },
    });
    await thread.applied();
    return adopted?.result as Result;
  }

  #adopt(config: Config, members: readonly Member[]): Changes {
    const { keying, tunnelCounters } = this.packets;
    this.#config = config;
    if (!this.running) this.#startClocks();
    this.running = true;
    const changes = keying.replacePolicies(() => {
      for (const policy of this.#leadingPolicies) keying.removePolicy(policy);
      this.#leadingPolicies = leadingPolicies(config);
      for (const policy of this.#leadingPolicies) keying.addPolicy(policy);
      return this.tunnels.adopt(members, keying);
    });
    tunnelCounters.forget(changes.removed);
    this.certificates.reviewSoon();
    return changes;
  }

  #startClocks(): void {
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
    this.packets.tick(performance.now());
    this.#host.tick((hasRoutingChanged) => this.tunnels.followRoutes(hasRoutingChanged));
  }

  #setupFor(config: Config, tunnels: readonly Tunnel[]): HostSetup {
    const needs = tunnels.map(({ needs }) => needs);
    // The sockets keep the mark that they were opened with, whatever a reload says.
    return this.packets.interfaces.ranked({
      ...hostSetup(config, needs),
      mark: this.#context.mark,
    });
  }
}

function hasCertificates(tunnel: TunnelConfig): boolean {
  return !isManual(tunnel) && tunnel.keying.credentials.kind !== 'psk';
}

/** Manual keys that cannot be installed now never will be, so the start fails. */
function checkManualKeys(members: readonly Member[]): void {
  for (const { tunnel } of members.filter(({ config }) => isManual(config))) {
    const { name, reason, reason_code } = tunnel.status();
    if (reason_code === INSTALL_FAILED) throw new Failure(`${name}: ${reason}`);
  }
}
