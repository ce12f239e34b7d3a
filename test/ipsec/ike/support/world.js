// Sites on a virtual network and a virtual clock. One seed gives one schedule.
import assert from 'node:assert/strict';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { bytesToAddress } from '#ipsec/ip/address.js';
import { parse, udp, UDP } from '../../support/packets.js';
import { Site } from './site.js';

const EXCHANGES = {
  34: 'INIT',
  35: 'AUTH',
  36: 'CREATE',
  37: 'INFO',
  43: 'INTERMEDIATE',
  44: 'FOLLOWUP',
};

export class World {
  nowMs = 1000;
  tickMs = 100;
  mtu = 1500;
  /** By address: whatever has `tick` and `ike.receive`. */
  sites = new Map();
  faults = [];
  /** Every UDP datagram of IKE as it was sent, with `from`, `atMs` and a `kind` like 'AUTH request'. */
  sent = [];
  /** The delay of each copy of a datagram that arrives: `[]` loses it. */
  fate = () => [10];
  /** `Infinity` loses them. */
  packetDelayMs = 10;
  nat = undefined;
  computeMs = () => 1;
  perform = (operation) => this.#pretend(operation);
  /** Soonest first. */
  #events = [];
  #traps = new Set();
  #state;
  #startEpochMs = Date.now();

  constructor(seed = 1) {
    this.#state = Math.imul(seed, 0x9e3779b1) | 1;
    const tick = () => {
      for (const site of this.sites.values()) site.tick();
      this.after(this.tickMs, tick);
    };
    this.after(this.tickMs, tick);
  }

  withRealKeyExchange() {
    this.perform = (operation) => performKeyOperation(operation);
    return this;
  }

  get epochMs() {
    return this.#startEpochMs + this.nowMs;
  }

  stepCalendar(byMs) {
    this.#startEpochMs += byMs;
  }

  /** From 0 to 1, by xorshift. */
  random() {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return (this.#state >>> 0) / 2 ** 32;
  }

  pick(choices) {
    return choices[Math.floor(this.random() * choices.length)];
  }

  fillRandom = (bytes) => {
    for (let index = 0; index < bytes.length; index++) bytes[index] = this.random() * 256;
    return bytes;
  };

  /** Takes the place of any site at that address, as a restart after a crash does. */
  site(address) {
    const site = new Site(this, address);
    this.sites.set(address, site);
    return site;
  }

  after(delayMs, action) {
    const atMs = this.nowMs + delayMs;
    const index = this.#events.findLastIndex((event) => event.atMs <= atMs) + 1;
    this.#events.splice(index, 0, { atMs, action });
  }

  run(durationMs) {
    const endMs = this.nowMs + durationMs;
    while (this.#events[0].atMs <= endMs) {
      const { atMs, action } = this.#events.shift();
      this.nowMs = atMs;
      action();
    }
    this.nowMs = endMs;
    if (this.faults.length > 0) assert.fail(this.faults[0]);
  }

  /** Returns how long it took. */
  runUntil(isDone, limitMs = 120_000) {
    const startMs = this.nowMs;
    while (!isDone()) {
      assert.ok(this.nowMs - startMs < limitMs, `not within ${limitMs} ms: ${isDone}`);
      this.run(this.tickMs);
    }
    return this.nowMs - startMs;
  }

  /** Keeps back what `site` sends of one kind, until `release` delivers it or `discard` does not. */
  hold(site, kind) {
    const trap = { from: site.address, kind, held: [] };
    trap.discard = () => this.#traps.delete(trap);
    trap.release = () => {
      trap.discard();
      for (const datagram of trap.held) this.deliver(datagram);
    };
    this.#traps.add(trap);
    return trap;
  }

  sentBy(site, kind) {
    return this.sent.filter((each) => each.from === site.address && each.kind === kind);
  }

  /** Whether a packet between two inner addresses gets through. */
  reaches(site, from, other, to) {
    const before = other.delivered.length;
    site.process('output', udp({ from, to }));
    this.run(Math.min(2 * this.packetDelayMs, 1000));
    return other.delivered.length > before;
  }

  compute(site, operation, callback) {
    const outcome = this.perform(operation, site);
    this.after(
      this.computeMs(),
      () => this.sites.get(site.movedTo ?? site.address) === site && callback(outcome),
    );
  }

  carryDatagram(site, { bytes, local, remote, isProbe }) {
    const datagram = {
      isProbe,
      bytes,
      local,
      remote,
      from: site.address,
      atMs: this.nowMs,
      kind: kindOf(bytes, local),
    };
    this.sent.push(datagram);
    for (const trap of this.#traps) {
      if (trap.from === datagram.from && trap.kind === datagram.kind)
        return trap.held.push(datagram);
    }
    for (const delayMs of this.fate(datagram)) this.after(delayMs, () => this.deliver(datagram));
  }

  /** Takes a datagram as its sender saw it. */
  deliver({ bytes, local, remote }) {
    const [from, to] = this.nat ? this.nat.translate(local, remote) : [local, remote];
    this.sites.get(to?.address)?.ike.receive({ bytes, local: to, remote: from });
  }

  carryPacket(site, packet) {
    site.lastPacket = packet;
    if (this.packetDelayMs !== Infinity)
      this.after(this.packetDelayMs, () => this.deliverPacket(packet));
  }

  deliverPacket(packet) {
    const { addresses, protocol, payload } = parse(packet);
    const addressAt = (index) =>
      bytesToAddress(
        addresses.subarray((index * addresses.length) / 2, ((index + 1) * addresses.length) / 2),
      );
    if (!this.nat || protocol !== UDP)
      return this.sites.get(addressAt(1))?.process('input', packet);
    const [from, to] = this.nat.translate(
      ...[0, 1].map((index) => ({
        address: addressAt(index),
        port: payload.readUInt16BE(2 * index),
      })),
    );
    if (to === undefined) return;
    const fields = { from: from.address, to: to.address, ports: [from.port, to.port] };
    this.sites.get(to.address)?.process('input', udp({ ...fields, data: payload.subarray(8) }));
  }

  /** A key exchange that costs nothing: the shared secret is the two public values. */
  #pretend(operation) {
    if (!operation.kind.startsWith('exchange')) return performKeyOperation(operation);
    const { kind, group, secret, peerValue } = operation;
    const publicValue = this.fillRandom(new Uint8Array(group.startsWith('mlkem') ? 64 : 32));
    const halves = kind === 'exchange-answer' ? [peerValue, publicValue] : [secret, peerValue];
    const result =
      kind === 'exchange-start'
        ? { secret: publicValue.slice() }
        : { shared: Buffer.concat(halves) };
    return { status: 'ok', result: { publicValue, ...result } };
  }
}

function kindOf(bytes, { port }) {
  if (bytes.length === 1) return 'keepalive';
  const start = port === 500 ? 0 : 4;
  return `${EXCHANGES[bytes[start + 18]]} ${bytes[start + 19] & 0x20 ? 'response' : 'request'}`;
}

/** Hides one site behind another address. A mapping lasts while the site sends through it. */
export class Nat {
  #mappings = new Map();
  #nextPort = 40_000;

  constructor(world, { inside, outside, timeoutMs = Infinity }) {
    Object.assign(this, { world, inside, outside, timeoutMs });
    world.nat = this;
  }

  forget() {
    this.#mappings.clear();
  }

  /** The two ends as the receiver sees them. There is no receiver if the NAT drops it. */
  translate(from, to) {
    const { nowMs } = this.world;
    for (const [port, { untilMs }] of this.#mappings)
      if (untilMs < nowMs) this.#mappings.delete(port);
    if (from.address === this.inside) {
      const port = this.#mappings.get(from.port)?.port ?? this.#nextPort++;
      this.#mappings.set(from.port, { port, untilMs: nowMs + this.timeoutMs });
      return [{ address: this.outside, port }, to];
    }
    if (to.address !== this.outside) return to.address === this.inside ? [from] : [from, to];
    const [port] = [...this.#mappings].find(([, mapping]) => mapping.port === to.port) ?? [];
    return [from, port && { address: this.inside, port }];
  }
}
