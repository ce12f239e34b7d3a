// One gateway's life: each step acts on it, works out from the model what must hold, and holds the
// packets of that time against it.
import { setTimeout as sleep } from 'node:timers/promises';
import { Dice, drawConfig, drawTunnels } from './draw.js';
import { Gateway } from './gateways.js';
import { carrierOf, CLEAR, common, EITHER, GUARDED, verdictsOn } from './model.js';
import { createNetwork, HOST, probesOf, startNameServer, Traffic } from './network.js';

const PATIENCE_MS = 60_000;
const NOTHING = { tunnels: {} };
const byName = (tunnels, valueOf) =>
  Object.fromEntries(tunnels.map((tunnel) => [tunnel.name, valueOf(tunnel)]));

function describe({ kind, protocol, source, sourcePort, destination, destinationPort }) {
  const end = (address, port) => (port ? `${address} port ${port}` : address);
  return `${protocol} ${end(source, sourcePort)} > ${end(destination, destinationPort)}, ${kind}`;
}

export class Scenario {
  /** The configuration that was last loaded in full. */
  config = NOTHING;
  /** Whether the gateway's host has its default routes. */
  hasUplink = true;
  #t;
  #tunnels;
  #probes;
  #traffic;
  #peer;
  #setNames;
  /** By probe, what holds now. */
  #verdicts;
  #peerAt;
  #learned = new Map();
  #inherited = [];
  #namesAreSilent = false;
  /** The tunnels that have no excuse for not carrying traffic while the gateway runs. */
  #due = new Set();
  #peerLoads = 0;

  static async create(t, seed) {
    const scenario = new Scenario(t, seed);
    await scenario.#setUp();
    return scenario;
  }

  constructor(t, seed) {
    this.#t = t;
    this.dice = new Dice(seed);
    this.#tunnels = drawTunnels(this.dice);
    this.#probes = this.#tunnels.flatMap(({ flows }) => flows.flatMap(probesOf));
    this.#peerAt = byName(this.#tunnels, ({ peers }) => peers[0]);
    this.#verdicts = this.#verdictsUnder(NOTHING);
  }

  async #setUp() {
    const network = await createNetwork(this.#t, this.#tunnels);
    this.host = network.g;
    this.gateway = new Gateway(network.g);
    this.#peer = new Gateway(network.p);
    this.#setNames = await startNameServer(network);
    this.#publishNames();
    this.#peer.write(this.#peerConfig());
    await this.#peer.start();
    this.#traffic = new Traffic(network, this.#probes);
    this.#traffic.phases[0].verdicts = this.#verdicts;
    await this.step('before any gateway, every packet passes', () => {});
  }

  /** Draws a configuration, writes it over the gateway's file, and returns it. */
  rewrite(change = (config) => config) {
    const config = change(drawConfig(this.dice, this.#tunnels));
    // A tunnel is the same under another name, so the model is not told.
    const ending = this.dice.pick('', '', '-renamed');
    const named = Object.entries(config.tunnels).map(([name, keys]) => [name + ending, keys]);
    this.gateway.write({ ...config, tunnels: Object.fromEntries(named) });
    return config;
  }

  // What a step tells the model.

  /** The whole of `config` is now in force. Without one, nothing is. */
  loaded(config = NOTHING, { byRelease = false } = {}) {
    this.#forget(config);
    this.config = config;
    if (config === NOTHING) this.#inherited = [];
    this.#verdicts = this.#verdictsUnder(config, !byRelease);
    if (byRelease) {
      const single = JSON.stringify(config).match(/(?<=")[\da-f.:]+(?=["[])/g) ?? [];
      this.#inherited = [...single, ...Object.values(this.#peerAt)];
    }
    const canBeFound = ({ kind }) => kind !== 'name' || !this.#namesAreSilent;
    this.#due = new Set(this.#tunnels.filter(canBeFound).map(({ name }) => name));
    this.#reloadPeer();
  }

  /** Loading `config` went wrong. `guarded` says whose guard must stand: 'old', 'new' or 'both'. */
  partlyLoaded(config, guarded) {
    if (guarded !== 'old') this.#forget(config);
    const [before, after] = [this.#verdicts, this.#verdictsUnder(config)];
    const sure = { old: before, new: after }[guarded];
    this.#verdicts = this.#map((probe) =>
      sure?.get(probe) === GUARDED ? GUARDED : common(before.get(probe), after.get(probe)),
    );
    this.#due.clear();
  }

  silenceNames(silent) {
    this.#namesAreSilent = silent;
    this.#publishNames();
    for (const { name, kind } of this.#tunnels) if (kind === 'name') this.#due.delete(name);
  }

  /** Every peer that is not configured by its address takes its other one. */
  movePeers() {
    for (const { name, kind, peers } of this.#tunnels) {
      if (kind !== 'name' && kind !== 'any') continue;
      this.#peerAt[name] = peers.find((address) => address !== this.#peerAt[name]);
    }
    this.#publishNames();
    this.#reloadPeer();
  }

  #publishNames() {
    const names = Object.entries(this.#peerAt).map(([name, address]) => [`${name}.test`, address]);
    this.#setNames(this.#namesAreSilent ? null : Object.fromEntries(names));
  }

  #peerConfig() {
    // A changed key makes a calling peer connect afresh, as it would in the end by itself.
    const rekey = { ike: 10_000 + this.#peerLoads++ };
    const keysOf = ({ name, kind, theirs }) => ({
      ...theirs,
      local: this.#peerAt[name],
      ...(kind === 'any' && { rekey }),
    });
    return { tunnels: byName(this.#tunnels, keysOf) };
  }

  #reloadPeer() {
    this.#peer.write(this.#peerConfig());
    process.kill(this.#peer.process.pid, 'SIGHUP');
  }

  // The model's side.

  #map(verdictOf) {
    return new Map(this.#probes.map((probe) => [probe, verdictOf(probe)]));
  }

  #verdictsUnder(config, guardsRoutes = true) {
    const peerAddresses = byName(this.#tunnels, ({ peers }) => peers);
    const facts = {
      host: HOST,
      learned: this.#learned,
      inherited: this.#inherited,
      peerAddresses,
      hasUplink: this.hasUplink,
      guardsRoutes,
    };
    return this.#map((probe) => verdictsOn(probe.flow, config, facts)[probe.verdict]);
  }

  #forget(config) {
    for (const name of this.#learned.keys()) if (!config.tunnels[name]) this.#learned.delete(name);
  }

  /** A gateway that can find a peer at its new address may give up the old one at any moment. */
  #releaseOldAddresses() {
    for (const { name, kind, peers } of this.#tunnels) {
      const old = this.#learned.get(name);
      if (!old || old === this.#peerAt[name] || (kind === 'name' && this.#namesAreSilent)) continue;
      this.#learned.delete(name);
      const hasMoved = ({ flow }) => peers.includes(flow.remote);
      this.#verdicts = this.#map((probe) => (hasMoved(probe) ? EITHER : this.#verdicts.get(probe)));
    }
  }

  /** The probes that must cross a tunnel now, each with the name of that tunnel. */
  #carried() {
    if (!this.gateway.running) return [];
    const facts = { host: HOST, peerAt: this.#peerAt };
    return this.#probes.flatMap((probe) => {
      const name = probe.carriedTo && carrierOf(probe.flow, this.config, facts);
      if (!this.#due.has(name)) return [];
      const isUntranslated = this.config.tunnels[name].snat && probe.node === 'p';
      return isUntranslated ? [] : [{ probe, name }];
    });
  }

  // The packets' side.

  /** Begins a phase in which the present verdicts hold. */
  async #nextPhase() {
    return Object.assign(await this.#traffic.nextPhase(), { verdicts: this.#verdicts });
  }

  /** Waits for a phase in which all comes through that must, and returns what never did. */
  async #awaitPassage(carried) {
    const wanted = [
      ...this.#probes
        .filter((probe) => probe.node !== 'p' && this.#verdicts.get(probe) === CLEAR)
        .map((probe) => ({ probe, place: probe.clearAt, fault: 'blocked' })),
      ...carried.map(({ probe }) => ({ probe, place: probe.carriedTo, fault: 'not carried' })),
    ];
    const deadlineMs = performance.now() + PATIENCE_MS;
    let phase = await this.#nextPhase();
    for (;;) {
      await sleep(20);
      const missing = wanted.filter(({ probe, place }) => !phase.saw(probe, place));
      // Until a peer's address is learned, its packets may arrive without any tunnel.
      const early = carried.filter(({ probe }) => phase.saw(probe, 'wire'));
      // The first round began before the phase did.
      if (phase.rounds >= 3 && missing.length + early.length === 0) return [];
      if (performance.now() > deadlineMs || !this.#traffic.process.running) {
        const faults = [...missing, ...early.map(({ probe }) => ({ probe, fault: 'not carried' }))];
        return faults.map(({ probe, fault }) => `${fault}: ${describe(probe)}`);
      }
      if (phase.rounds >= 3 && early.length > 0) phase = await this.#nextPhase();
    }
  }

  /** A packet is at fault only if it was guarded all the while from its sending to its sighting. */
  #newLeaks() {
    const { phases } = this.#traffic;
    const leaks = phases.flatMap((phase) => {
      const isLeak = ({ probe, place, sentIn }) =>
        place === probe.clearAt &&
        phases
          .slice(sentIn, phase.number + 1)
          .every(({ verdicts }) => verdicts.get(probe) === GUARDED);
      return phase.seen.splice(0).filter(isLeak);
    });
    return [...new Set(leaks.map(({ probe }) => `in clear: ${describe(probe)}`))];
  }

  /** Runs `action`, which tells the model what it did, and tests the packets during and after. */
  async step(title, action) {
    const during = await this.#nextPhase();
    const [before, lastRun] = [this.#verdicts, this.gateway.process];
    const wasRunning = this.gateway.running;
    await action();
    if (wasRunning || this.gateway.process !== lastRun) this.#releaseOldAddresses();
    during.verdicts = this.#map((probe) => common(before.get(probe), this.#verdicts.get(probe)));

    const carried = this.#carried();
    const missing = await this.#awaitPassage(carried);
    const faults = [...this.#newLeaks(), ...missing];
    this.#learn(carried);

    const count = (wanted) => [...this.#verdicts.values()].filter((each) => each === wanted).length;
    const totals = `${count(GUARDED)} guarded, ${count(CLEAR)} clear, ${carried.length} carried`;
    const details = {
      config: this.config,
      peers: this.#peerAt,
      log: this.gateway.process?.stderr,
      peerLog: this.#peer.process.stderr.slice(-4000),
    };
    this.#t.ok(faults.length === 0, `${title}: ${totals}`, { faults, ...details });
    if (missing.length > 0) throw new Error('the next steps would only wait for the same packets');
  }

  /** A peer that has carried traffic is known, and its address is guarded from now on. */
  #learn(carried) {
    for (const { name } of carried) this.#learned.set(name, this.#peerAt[name]);
    const isGuarded = (name, probe) => name && probe.flow.remote === this.#peerAt[name];
    const nameOf = new Map(carried.map(({ probe, name }) => [probe.flow, name]));
    this.#verdicts = this.#map((probe) =>
      isGuarded(nameOf.get(probe.flow), probe) ? GUARDED : this.#verdicts.get(probe),
    );
  }
}
