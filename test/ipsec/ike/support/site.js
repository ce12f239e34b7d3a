// One gateway in memory: the real IKE and packet engine, with no I/O and no clock of their own.
import { attachDrivers } from '#drivers/index.js';
import { NodeEapAdapters } from '#gateway/eap/adapters.js';
import { newDropCounters } from '#ipsec/drops.js';
import { Ike } from '#ipsec/ike/ike.js';
import { DEFAULT_ESP_PROPOSALS, DEFAULT_IKE_PROPOSALS } from '#ipsec/ike/negotiation/proposals.js';
import { KeyingClient } from '#ipsec/keying/client.js';
import { KeyingServer } from '#ipsec/keying/server.js';
import { PacketPool } from '#ipsec/packet.js';
import { addressIdentity } from '#ipsec/pki/identity.js';
import { Framework } from '#ocf/framework.js';
import { PKI } from '../../pki/support.js';
import { net } from '../../support/rig.js';

export const HOUR_MS = 3_600_000;
export const SECRET = 'a secret for tests';

/** From a subnet, or from a list of a subnet and a protocol. */
const selectorOf = (subnet) => net(...[subnet].flat());

function childOf({ local, remote, ...fields }) {
  return {
    ...{ name: 'child', proposals: DEFAULT_ESP_PROPOSALS, mode: 'tunnel', ipcomp: false },
    ...{ selectors: 'auto', start: 'now', replayWindow: 1024 },
    ...{ rekey: { ms: HOUR_MS }, lifetime: { ms: 2 * HOUR_MS } },
    ...{ local: local.map(selectorOf), remote: remote.map(selectorOf) },
    ...fields,
  };
}

export class Site {
  /** `{ level, message, ...fields }` */
  log = [];
  /** Inner packets that came out of a tunnel. */
  delivered = [];
  drops = newDropCounters();
  /** What the engine holds, as `install` was given it. */
  installed = new Map();
  /** SPIs that are set aside, and neither installed nor released. */
  reserved = new Set();
  /** How many children it has ever installed. */
  installs = 0;
  policyRequests = [];
  connections = new Map();
  pool = new PacketPool({ packets: 32, largePackets: 1 });
  eap = new NodeEapAdapters();
  framework = new Framework();
  #server;
  /** What the engine has said, and IKE has yet to hear. */
  #events = [];

  constructor(world, address) {
    this.world = world;
    this.address = address;
    attachDrivers(this.framework, ['openssl', 'software']);
    const { fillRandom } = world;
    const connectionOf = ({ tunnel }) => this.connections.get(tunnel);
    const childNames = (this.childNames = new Map());
    this.#startEngine();
    this.keying = new KeyingClient({
      channel: {
        send: (command) => this.#server.apply(structuredClone(command)),
        whenApplied: (callback) => callback(),
      },
      fillRandom,
      watcher: { installed() {}, removed: (child) => this.installed.delete(child) },
      events: {
        acquire: (policy, ...ends) => connectionOf(policy).acquire(childNames.get(policy), ...ends),
        expire: (child, limit) => connectionOf(child.policy).expire(child, limit),
        refused: (child, reason) => connectionOf(child.policy).refused(child, reason),
        lost: (child) => connectionOf(child.policy).lost(child),
        peerMoved: (child, ...place) => connectionOf(child.policy).peerMoved(child, ...place),
      },
    });
    this.#watchKeying();
    this.ike = new Ike({
      keying: this.keying,
      pki: PKI,
      crypto: { kdispatch: (operation, callback) => world.compute(this, operation, callback) },
      eap: this.eap,
      fillRandom,
      send: (datagram) => world.carryDatagram(this, datagram),
      log: this.#record,
    });
    this.tick();
  }

  /** Adds a tunnel to the peer at `to`. `isOpen` takes callers from any address, and calls none. */
  connect({ to, isOpen = false, name = 'tunnel', children, ...fields }) {
    const settings = {
      ...{ name, remote: isOpen ? undefined : to, remoteId: to && addressIdentity(to) },
      credentials: { kind: 'psk', secret: Buffer.from(SECRET) },
      ...{ proposals: DEFAULT_IKE_PROPOSALS, encap: 'auto', rsaPadding: 'auto' },
      ...{ rekeyMs: 4 * HOUR_MS, lifetimeMs: 5 * HOUR_MS },
      liveness: { intervalMs: 10_000, timeoutMs: 30_000 },
      children: children.map(childOf),
      ...fields,
    };
    const policies = new Map(settings.children.map((child) => [child, this.#protect(name, child)]));
    const connection = this.ike.add(settings, {
      selectorsOf: (child) => child,
      policyOf: (child, ends) => {
        this.policyRequests.push({ tunnel: name, ...ends });
        return policies.get(child);
      },
      pathMtu: () => this.world.mtu,
      onRetry() {},
      onChange() {},
      log: this.#record,
    });
    this.connections.set(name, connection);
    if (!isOpen) connection.setRoute({ local: this.address, remote: to });
    return connection;
  }

  get warnings() {
    return this.log.filter(({ level }) => level === 'warn').map(({ message }) => message);
  }

  /** The counters of dropped packets that are not 0. */
  get losses() {
    return Object.fromEntries(Object.entries(this.drops).filter(([, count]) => count > 0));
  }

  tick() {
    this.engine.tick(this.world.nowMs);
    this.#tellEvents();
    this.ike.tick(this.world.nowMs, this.world.epochMs);
    this.framework.flush();
  }

  /** `direction` is `output` for a clear packet, and `input` for one from the wire. */
  process(direction, bytes) {
    this.engine[direction](this.pool.copyOf(bytes));
    this.framework.flush();
    this.#tellEvents();
  }

  get engine() {
    return this.#server.engine;
  }

  /** As when a packet thread dies. */
  replaceEngine() {
    this.#events = [];
    this.#startEngine();
    this.keying.startOver();
  }

  #startEngine() {
    const { framework, pool, drops, world } = this;
    this.#server = new KeyingServer({
      ...{ framework, pool, drops, fillRandom: world.fillRandom },
      ports: {
        transmit: (packet) => world.carryPacket(this, this.#copyOut(packet)),
        deliver: (packet) => this.delivered.push(this.#copyOut(packet)),
      },
      // Those that call IKE must not do so from inside one of its own calls.
      tell: (event) => {
        const isQuiet = ['measured', 'removed'].includes(event.kind) && this.#events.length === 0;
        if (isQuiet) this.keying.receive(event);
        else this.#events.push(structuredClone(event));
      },
    });
    this.engine.tick(world.nowMs);
  }

  #tellEvents() {
    while (this.#events.length > 0) this.keying.receive(this.#events.shift());
  }

  #record = (level, message, fields) => {
    // IKE survives its own bugs, and a test must not.
    if (level === 'error') this.world.faults.push(message);
    this.log.push({ level, message, ...fields });
  };

  #protect(tunnel, { name, local, remote }) {
    const order = this.childNames.size;
    const policy = { tunnel, action: 'protect', order, interfaceId: 0, local, remote };
    this.childNames.set(policy, name);
    this.keying.addPolicy(policy);
    return policy;
  }

  #watchKeying() {
    const { keying, installed, reserved } = this;
    const [install, reserveSpi, releaseSpi] = ['install', 'reserveSpi', 'releaseSpi'].map((name) =>
      keying[name].bind(keying),
    );
    keying.reserveSpi = (protocol) => {
      const spi = reserveSpi(protocol);
      if (protocol !== 'ipcomp') reserved.add(spi);
      return spi;
    };
    keying.releaseSpi = (protocol, spi) => {
      reserved.delete(spi);
      releaseSpi(protocol, spi);
    };
    keying.install = (params) => {
      const child = install(params);
      installed.set(child, params);
      this.installs += 1;
      return child;
    };
  }

  #copyOut(packet) {
    const copy = Buffer.from(packet.bytes.subarray(packet.start, packet.end));
    this.pool.release(packet);
    return copy;
  }
}
