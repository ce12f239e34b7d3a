// An engine with its ports and events recorded, and children whose far end is the twin.
import assert from 'node:assert/strict';
import { createHash, randomFillSync } from 'node:crypto';
import { attachDrivers } from '#drivers/index.js';
import { findCipher, findIntegrity } from '#ipsec/algorithms.js';
import { newDropCounters } from '#ipsec/drops.js';
import { Engine } from '#ipsec/engine.js';
import { PacketPool } from '#ipsec/packet.js';
import { prefixSelector } from '#ipsec/spd/selector.js';
import { Framework } from '#ocf/framework.js';
import { ESP, finish, ip, IP_IN_IP, parse, u16, udp, UDP, withPayload } from './packets.js';
import { open, seal } from './twin.js';

export const GATEWAYS = {
  4: { local: '192.0.2.1', remote: '203.0.113.7' },
  6: { local: '2001:db8::1', remote: '2001:db8:f::7' },
};
export const HOSTS = {
  4: { local: '10.1.0.5', remote: '10.2.0.5' },
  6: { local: 'fd01::5', remote: 'fd02::5' },
};
export const NAT_T = { localPort: 4500, remotePort: 4501 };

export function net(prefix, protocol = 0, firstPort = 0, lastPort = firstPort || 65535) {
  const [address, bits] = prefix.split('/');
  return { ...prefixSelector(address, bits && Number(bits)), protocol, firstPort, lastPort };
}

export function policyOf(fields) {
  const local = [net('10.1.0.0/16'), net('fd01::/16')];
  const remote = [net('10.2.0.0/16'), net('fd02::/16')];
  return { tunnel: 'a', action: 'protect', order: 10, interfaceId: 0, local, remote, ...fields };
}

/** One SA from `ipcomp`, `ah:sha256`, `aes128-sha256` or `aes128gcm16`. Its keys follow the SPI. */
export function saOf(text, spi) {
  if (text === 'ipcomp') return { protocol: 'ipcomp', spi: spi & 0x7fff };
  const keyOf = (use, bytes) =>
    createHash('sha512').update(`${use}${spi}`).digest().subarray(0, bytes);
  const [first, second] = text.split(/[-:]/);
  const integrity = findIntegrity(second);
  const auth = integrity && { integrity, key: keyOf('auth', integrity.keyBytes) };
  if (first === 'ah') return { protocol: 'ah', spi, auth };
  const cipher = findCipher(first);
  const key = keyOf('cipher', cipher.keyBytes + cipher.saltBytes);
  return { protocol: 'esp', spi, cipher, key, auth };
}

/** Spoils each slot that comes back, so that a stale byte or a use after release shows. */
class WatchedPool extends PacketPool {
  taken = new Set();

  constructor(stale, sizes) {
    super({ packets: 320, largePackets: 8, ...sizes });
    this.stale = stale;
    this.bytes.fill(stale);
  }

  take(length) {
    const packet = super.take(length);
    if (packet !== undefined) this.taken.add(packet);
    return packet;
  }

  release(packet) {
    assert.ok(this.taken.delete(packet), 'a packet is released once');
    this.bytes.fill(this.stale, packet.slotStart, packet.slotEnd);
    super.release(packet);
  }
}

/** Fails its test if a packet is missing from the pool at the end, or a drop went unexpected. */
export class Rig {
  events = [];
  #drops = newDropCounters();
  #wire = [];
  #tun = [];
  #nextSpi = 0xc0001000;

  constructor(t, { drivers = ['openssl', 'software'], stale = 0xee, ...options } = {}) {
    const { fillRandom = randomFillSync, queueLimit, pool } = options;
    this.pool = new WatchedPool(stale, pool);
    this.framework = new Framework({ queueLimit });
    const { attached, absent } = attachDrivers(this.framework, drivers);
    assert.deepEqual(absent, []);
    this.producers = attached;
    const record =
      (name) =>
      (...details) =>
        this.events.push([name, ...details]);
    this.context = { framework: this.framework, pool: this.pool, drops: this.#drops, fillRandom };
    this.engine = new Engine({
      ...this.context,
      ports: {
        transmit: (packet) => this.#wire.push(this.copyOut(packet)),
        deliver: (packet) => this.#tun.push(this.copyOut(packet)),
      },
      events: { acquire: record('acquire'), expire: record('expire'), peerMoved: record('moved') },
    });
    this.engine.tick(0);
    t.teardown(() => {
      assert.equal(this.pool.taken.size, 0, 'every packet is back in the pool');
      assert.deepEqual(this.flush().drops, {}, 'the test has seen every drop');
    });
  }

  copyOut(packet) {
    const copy = Buffer.from(packet.bytes.subarray(packet.start, packet.end));
    this.pool.release(packet);
    return copy;
  }

  addPolicy(fields) {
    const policy = policyOf(fields);
    this.engine.addPolicy(policy);
    return policy;
  }

  /** Installs and activates a child. `sas` names its bundle, innermost first. */
  connect({ sas = 'aes128gcm16', family = 4, udp, mode = 'tunnel', policy, ...fields } = {}) {
    const path = { ...GATEWAYS[family], udp, ...fields.path };
    const ends = { local: [net(path.local)], remote: [net(path.remote)] };
    policy ??= this.addPolicy(mode === 'tunnel' ? {} : ends);
    const bundle = () => sas.split(' ').map((text) => saOf(text, this.#nextSpi++));
    const { local, remote } = policy;
    const usual = { local, remote, replayWindow: 64, pathMtu: 1500 };
    const params = {
      ...usual,
      inbound: bundle(),
      outbound: bundle(),
      ...fields,
      policy,
      mode,
      path,
    };
    const child = this.engine.install(params);
    this.engine.activate(child);
    return new Link(child, params);
  }

  /** Hands packets to `output` or `input`, and leaves their crypto queued. */
  feed(direction, packets) {
    for (const bytes of packets) this.engine[direction](this.pool.copyOf(bytes));
  }

  /** All that came out, and was dropped, since the last call. */
  flush() {
    this.framework.flush();
    const drops = Object.fromEntries(Object.entries(this.#drops).filter(([, count]) => count > 0));
    Object.assign(this.#drops, newDropCounters());
    return { wire: this.#wire.splice(0), tun: this.#tun.splice(0), drops };
  }

  send(...packets) {
    this.feed('output', packets);
    return this.flush();
  }

  receive(...packets) {
    this.feed('input', packets);
    return this.flush();
  }
}

export const delivered = (...tun) => ({ wire: [], tun, drops: {} });
export const dropped = (drops) => ({ wire: [], tun: [], drops });

/** The peer's view of a child. Unless told a sequence number, it counts from 1. */
class Link {
  #sealed = 0;
  #opened = 0;

  constructor(child, params) {
    Object.assign(this, { child, params });
  }

  /** A clear packet that the child selects, from our side. */
  outgoing(fields = {}) {
    const { local, remote } = this.#ends(fields);
    return udp({ from: local, to: remote, ...fields });
  }

  incoming(fields = {}) {
    const { local, remote } = this.#ends(fields);
    return udp({ from: remote, to: local, ...fields });
  }

  /** The peer's outer header around a packet, with no protection yet. */
  tunnel(payload, fields) {
    const { local, remote } = this.params.path;
    return ip({ from: remote, to: local, protocol: IP_IN_IP[payload[0] >> 4], payload, ...fields });
  }

  seal(packet, sequence = this.#count(++this.#sealed), outerFields) {
    const { mode, inbound, path } = this.params;
    const plain = mode === 'tunnel' ? this.tunnel(packet, outerFields) : packet;
    const sealed = seal(inbound, plain, sequence);
    if (path.udp === undefined) return sealed;
    const { payload } = parse(sealed);
    const header = [path.udp.remotePort, path.udp.localPort, payload.length + 8, 0].map(u16);
    return withPayload(sealed, UDP, Buffer.concat([...header, payload]));
  }

  open(packet, sequence = this.#count(++this.#opened)) {
    const { mode, outbound, path } = this.params;
    assert.deepEqual(packet, finish(Buffer.from(packet)), 'the length and the header checksum');
    const opened = open(outbound, path.udp ? this.#withoutUdp(packet) : packet, sequence);
    if (mode === 'transport') return opened;
    const { addresses, protocol, payload } = parse(opened);
    assert.deepEqual(addresses, parse(udp({ from: path.local, to: path.remote })).addresses);
    assert.equal(protocol, IP_IN_IP[payload[0] >> 4]);
    return payload;
  }

  #withoutUdp(packet) {
    const { protocol, payload } = parse(packet);
    const { localPort, remotePort } = this.params.path.udp;
    assert.equal(protocol, UDP);
    const expected = [localPort, remotePort, payload.length].map(u16);
    assert.deepEqual(payload.subarray(0, 6), Buffer.concat(expected));
    return withPayload(packet, ESP, payload.subarray(8));
  }

  #ends({ family = 4 }) {
    return this.params.mode === 'tunnel' ? HOSTS[family] : this.params.path;
  }

  #count(number) {
    return this.params.esn ? BigInt(number) : number;
  }
}
