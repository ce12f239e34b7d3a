// The boundary between key management and an engine, with its messages delayed at will.
import { randomFillSync } from 'node:crypto';
import t from 'tap';
import { KeyingClient } from '#ipsec/keying/client.js';
import { KeyingServer } from '#ipsec/keying/server.js';
import { ip, IP_IN_IP, parse, udp } from './support/packets.js';
import { GATEWAYS, HOSTS, net, policyOf, Rig, saOf } from './support/rig.js';
import { open, seal } from './support/twin.js';

const OUTGOING = udp({ from: HOSTS[4].local, to: HOSTS[4].remote });
const INCOMING = udp({ from: HOSTS[4].remote, to: HOSTS[4].local });
const sharedWords = (count) => new Uint32Array(new SharedArrayBuffer(4 * count));

class Boundary {
  commands = [];
  events = [];
  /** What key management was told, as `[name, child or policy, …]`. */
  heard = [];
  delivered = 0;
  #nextSpi = 0x1000;

  constructor(t, { children = 8, ...options } = {}) {
    this.rig = new Rig(t, options);
    const names = ['acquire', 'expire', 'peerMoved', 'refused', 'lost'];
    this.client = new KeyingClient({
      channel: { send: (command) => this.commands.push(structuredClone(command)) },
      maxChildren: children,
      fillRandom: randomFillSync,
      events: Object.fromEntries(
        names.map((name) => [name, (...details) => this.heard.push([name, ...details])]),
      ),
    });
    this.startEngine();
  }

  startEngine() {
    this.server = new KeyingServer({
      ...this.rig.context,
      ports: {
        transmit: (packet) => (this.sent = parse((this.wire = this.rig.copyOut(packet))).payload),
        deliver: (packet) => (this.delivered += Number(INCOMING.equals(this.rig.copyOut(packet)))),
      },
      tell: (event) => this.events.push(structuredClone(event)),
    });
  }

  addPolicy(fields) {
    const policy = policyOf(fields);
    this.client.addPolicy(policy);
    return policy;
  }

  connect(policy, { sas = 'aes128gcm16', ...fields } = {}) {
    const bundle = () => sas.split(' ').map((text) => saOf(text, this.#nextSpi++));
    this.params = {
      ...{ policy, local: policy.local, remote: policy.remote, mode: 'tunnel' },
      ...{ path: GATEWAYS[4], replayWindow: 64, pathMtu: 1500 },
      ...{ inbound: bundle(), outbound: bundle(), ...fields },
    };
    const child = this.client.install(this.params);
    this.client.activate(child);
    return child;
  }

  apply(count = Infinity) {
    for (const command of this.commands.splice(0, count)) this.server.apply(command);
  }

  settle() {
    this.apply();
    for (const event of this.events.splice(0)) this.client.receive(event);
  }

  /** Packets with these sequence numbers come from the peer. */
  receive(inbound, ...sequences) {
    const { local, remote } = GATEWAYS[4];
    const plain = ip({ from: remote, to: local, protocol: IP_IN_IP[4], payload: INCOMING });
    for (const sequence of sequences)
      this.server.engine.input(this.rig.pool.copyOf(seal(inbound, plain, sequence)));
    return this.outcome();
  }

  /** How many packets were delivered since the last call, and the drops. */
  outcome() {
    const { drops } = this.rig.flush();
    const { delivered } = this;
    this.delivered = 0;
    return { delivered, ...drops };
  }

  /** The SPI and the sequence number that a packet leaves with, or why it does not. */
  send() {
    this.sent = undefined;
    this.server.engine.output(this.rig.pool.copyOf(OUTGOING));
    const [reason] = Object.keys(this.rig.flush().drops);
    return reason ?? [this.sent.readUInt32BE(0), this.sent.readUInt32BE(4)];
  }
}

t.test('counters are read with no message, and keys are wiped once installed', async (t) => {
  const boundary = new Boundary(t);
  const child = boundary.connect(boundary.addPolicy());
  const { params } = boundary.commands.find(({ kind }) => kind === 'install');
  t.same([child.mtu, child.driver], [1446, ''], 'the MTU is known at once');
  boundary.settle();
  t.same([child.mtu, child.driver], [1446, 'openssl']);
  t.notOk([...params.inbound, ...params.outbound].some(({ key }) => key.some(Boolean)));
  boundary.send();
  t.same([child.packetsOut, child.bytesOut, boundary.events], [1, OUTGOING.length, []]);
});

t.test('no wider tunnel gets the traffic of one that is being replaced', async (t) => {
  const boundary = new Boundary(t);
  const narrow = { tunnel: 'narrow', order: 1, remote: [net('10.2.0.0/24')] };
  const old = boundary.addPolicy(narrow);
  boundary.connect(old);
  boundary.connect(boundary.addPolicy({ tunnel: 'wide', order: 2 }));
  boundary.settle();
  boundary.client.replacePolicies(() => {
    boundary.client.removePolicy(old);
    boundary.connect(boundary.addPolicy(narrow));
  });
  const outcomes = boundary.commands.slice().map(() => (boundary.apply(1), boundary.send()));
  t.same(outcomes, [...Array(4).fill('policy_discard'), [boundary.params.outbound[0].spi, 1]]);
});

t.test('a new tunnel sends nothing before one that goes ahead of it has moved', async (t) => {
  const boundary = new Boundary(t);
  const moving = boundary.addPolicy({ tunnel: 'narrow', order: 3, remote: [net('10.2.0.0/24')] });
  boundary.connect(moving);
  const [{ spi }] = boundary.params.outbound;
  boundary.settle();
  boundary.client.replacePolicies(() => {
    boundary.connect(boundary.addPolicy({ tunnel: 'wide', order: 2 }));
    boundary.client.reorderPolicies([[moving, 1]]);
  });
  const spis = new Set();
  while (boundary.commands.length > 0) {
    boundary.apply(1);
    boundary.server.engine.output(boundary.rig.pool.copyOf(OUTGOING));
    t.same(boundary.rig.flush().drops, {});
    if (boundary.sent) spis.add(boundary.sent.readUInt32BE(0));
  }
  t.same([[...spis], boundary.sent.readUInt32BE(4)], [[spi], 4]);
});

t.test("a responder's packets wait for the SA that its answer makes", async (t) => {
  const boundary = new Boundary(t);
  const policy = boundary.addPolicy();
  const reserve = () => [saOf('aes128gcm16', boundary.client.reserveSpi('esp'))];
  const [installed, released, forgotten] = [reserve(), reserve(), reserve()];
  boundary.commands = [];
  boundary.client.startOver();
  boundary.settle();
  t.same(boundary.receive([saOf('aes128gcm16', 300)], 1), {
    delivered: 0,
    unknown_spi: 1,
  });
  for (const inbound of [installed, released, forgotten])
    t.same(boundary.receive(inbound, 1, 2), { delivered: 0 });
  boundary.connect(policy, { inbound: installed });
  boundary.settle();
  t.same(boundary.outcome(), { delivered: 2 });
  boundary.client.releaseSpi('esp', released[0].spi);
  boundary.settle();
  t.same(boundary.outcome(), { delivered: 0, unknown_spi: 2 });
  const flood = Array(255).fill(3);
  t.same(boundary.receive(forgotten, ...flood), { delivered: 0, unknown_spi: 1 });
  boundary.server.engine.tick(2000);
  t.same(boundary.outcome(), { delivered: 0, unknown_spi: 256 });
});

t.test('manual keys in a new engine refuse replays, and keep the high word', async (t) => {
  const boundary = new Boundary(t);
  const policy = boundary.addPolicy();
  const lastSequences = sharedWords(1).fill(2 ** 32 - 1);
  const manual = { manual: true, esn: true, lastSequences, checkpoint: sharedWords(3) };
  boundary.connect(policy, manual);
  const { inbound, outbound } = boundary.params;
  const receive = (...lows) => boundary.receive(inbound, ...lows.map(BigInt));
  boundary.settle();
  boundary.send();
  t.same(receive(2, 1, 40), { delivered: 3 });
  boundary.startEngine();
  boundary.client.startOver();
  boundary.connect(policy, { ...manual, inbound, outbound });
  boundary.settle();
  t.same(receive(1, 40, 70, 41), { delivered: 2, replay_duplicate: 2 });
  boundary.send();
  t.doesNotThrow(() => open(outbound, boundary.wire, 2n ** 32n + 1n));
});

t.test('policies change places together, and a new engine gets the new places', async (t) => {
  const boundary = new Boundary(t);
  const protecting = boundary.addPolicy({ order: 1 });
  const discarding = boundary.addPolicy({ order: 2, action: 'discard' });
  boundary.connect(protecting);
  boundary.settle();
  boundary.client.reorderPolicies([
    [protecting, 4],
    [discarding, 3],
  ]);
  boundary.apply(1);
  t.same([boundary.send(), protecting.order], ['policy_discard', 1]);
  boundary.startEngine();
  boundary.client.startOver();
  boundary.settle();
  t.equal(boundary.send(), 'policy_discard');
});

t.test('an expiry that crosses a removal touches no later child', async (t) => {
  const boundary = new Boundary(t, { children: 2 });
  const policy = boundary.addPolicy();
  const first = boundary.connect(policy, { hardLifetime: { packets: 1 } });
  boundary.settle();
  boundary.send();
  t.equal(boundary.send(), 'sa_expired');
  boundary.client.remove(first);
  const second = boundary.connect(policy);
  t.throws(() => boundary.connect(policy), /2 Child SAs are the most/);
  boundary.settle();
  const third = boundary.connect(policy);
  boundary.client.remove(first);
  boundary.settle();
  boundary.send();
  boundary.send();
  const counts = [first, second, third].map(({ packetsOut }) => packetsOut);
  t.same([counts, boundary.heard], [[1, 0, 2], []]);
});

t.test('a child that no producer takes is refused, and frees its handle', async (t) => {
  const boundary = new Boundary(t, { children: 1, drivers: ['openssl'] });
  const policy = boundary.addPolicy();
  const child = boundary.connect(policy, { sas: 'aes128-aesxcbc' });
  boundary.settle();
  const [[name, subject, reason]] = boundary.heard;
  t.same([name, subject === child], ['refused', true]);
  t.match(reason, /no crypto producer takes aes-cbc with aes-xcbc/);
  t.doesNotThrow(() => boundary.connect(policy));
});

t.test('a new engine gets no key again, and manual keys go on counting', async (t) => {
  const boundary = new Boundary(t);
  const policy = boundary.addPolicy();
  const manual = { manual: true, lastSequences: sharedWords(1) };
  const child = boundary.connect(policy, manual);
  boundary.settle();
  boundary.send();
  boundary.startEngine();
  boundary.client.startOver();
  t.same(
    boundary.commands.map(({ kind }) => kind),
    ['add-policy'],
  );
  t.same([boundary.heard.length, boundary.heard[0][0], child.packetsOut], [1, 'lost', 1]);
  boundary.connect(policy, manual);
  boundary.settle();
  t.equal(boundary.send()[1], 2);
});

t.test('no CPI is offered twice in a round, nor while it is installed', async (t) => {
  const boundary = new Boundary(t);
  const child = boundary.connect(boundary.addPolicy(), { sas: 'ipcomp aes128gcm16' });
  const negotiable = Array.from({ length: 61440 - 256 }, (_, index) => 256 + index);
  const missingFromRound = () => {
    const offered = new Set(negotiable.map(() => boundary.client.reserveSpi('ipcomp')));
    return negotiable.filter((cpi) => !offered.has(cpi)).slice(0, 3);
  };
  t.strictSame(missingFromRound(), [boundary.params.inbound[0].spi]);
  boundary.client.remove(child);
  t.strictSame(missingFromRound(), []);
});

t.test("a child's selectors cross only where they differ from its policy's", async (t) => {
  const boundary = new Boundary(t);
  const policy = boundary.addPolicy();
  const narrower = [net('10.2.9.0/24')];
  boundary.connect(policy, { local: structuredClone(policy.local).reverse(), remote: narrower });
  const { params } = boundary.commands.find(({ kind }) => kind === 'install');
  t.same([params.local, params.remote], [undefined, narrower]);
});
