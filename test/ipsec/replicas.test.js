// Two engines with the same SAs, stepped by hand as if each had a thread.
import { randomFillSync } from 'node:crypto';
import t from 'tap';
import { KeyingClient } from '#ipsec/keying/client.js';
import { Replicas } from '#ipsec/keying/replicas.js';
import { KeyingServer } from '#ipsec/keying/server.js';
import { Locks, newLockMemory } from '#ipsec/sad/locks.js';
import { SendOrder } from '#ipsec/sad/send-order.js';
import { ip, IP_IN_IP, parse, range, udp } from './support/packets.js';
import { GATEWAYS, HOSTS, policyOf, Rig, saOf } from './support/rig.js';
import { open, seal } from './support/twin.js';

const OUTGOING = udp({ from: HOSTS[4].local, to: HOSTS[4].remote });
const INCOMING = udp({ from: HOSTS[4].remote, to: HOSTS[4].local });
const nothing = () => {};

class Thread {
  delivered = 0;

  constructor(t, thread, lockMemory, gateway) {
    const rig = (this.rig = new Rig(t));
    const locks = (this.locks = new Locks(lockMemory, nothing));
    const transmit = (packet) => gateway.wire.push(rig.copyOut(packet));
    const sendOrder = (this.sendOrder = new SendOrder(locks, { transmit, write: nothing }));
    this.server = new KeyingServer({
      ...rig.context,
      sharing: { thread, threads: 2, locks, sendOrder },
      ports: {
        transmit: (packet) => sendOrder.transmit(packet),
        deliver: (packet) => (this.delivered += Number(INCOMING.equals(rig.copyOut(packet)))),
      },
      tell: (event) => gateway.events.push([thread, event]),
    });
  }

  apply = (command) => {
    this.server.apply(command);
    this.locks.release();
  };

  /** The first halves only. */
  number(count) {
    for (let left = count; left > 0; left--)
      this.server.engine.output(this.rig.pool.copyOf(OUTGOING));
    this.locks.beforeCrypto();
  }

  /** Returns the drops. */
  finish() {
    const { drops } = this.rig.flush();
    this.sendOrder.finish();
    return drops;
  }

  send(count) {
    this.number(count);
    return this.finish();
  }

  receive({ inbound }, sequence) {
    const { local, remote } = GATEWAYS[4];
    const plain = ip({ from: remote, to: local, protocol: IP_IN_IP[4], payload: INCOMING });
    this.server.engine.input(this.rig.pool.copyOf(seal(inbound, plain, sequence)));
  }
}

class Gateway {
  wire = [];
  events = [];
  expiries = [];
  removed = 0;
  policy = policyOf();
  #nextSpi = 0x1000;

  constructor(t, { running = 2 } = {}) {
    const lockMemory = newLockMemory();
    this.threads = range(2).map((thread) => new Thread(t, thread, lockMemory, this));
    const engines = this.threads.slice(0, running).map(({ apply }) => apply);
    this.replicas = new Replicas(engines, running < 2, (event) => this.client.receive(event));
    this.client = new KeyingClient({
      channel: this.replicas,
      threads: 2,
      fillRandom: randomFillSync,
      events: { acquire: nothing, expire: (_child, limit) => this.expiries.push(limit) },
      watcher: { installed: nothing, removed: () => this.removed++ },
    });
    this.client.addPolicy(this.policy);
  }

  connect(fields, policy = this.policy) {
    const bundle = () => [saOf('aes128gcm16', this.#nextSpi++)];
    const params = {
      ...{ policy, local: policy.local, remote: policy.remote, mode: 'tunnel' },
      ...{ path: GATEWAYS[4], replayWindow: 64, pathMtu: 1500 },
      ...{ inbound: bundle(), outbound: bundle(), ...fields },
    };
    const child = this.client.install(params);
    this.client.activate(child);
    return { ...params, child };
  }

  hearEvents() {
    while (this.events.length > 0) this.replicas.receive(...this.events.shift());
  }

  get sequences() {
    return this.wire.map((packet) => parse(packet).payload.readUInt32BE(4));
  }
}

t.test('a batch that is encrypted first waits for the one that was numbered first', async (t) => {
  const gateway = new Gateway(t);
  const [first, second] = gateway.threads;
  const { outbound, child } = gateway.connect();
  first.number(40);
  second.number(40);
  second.rig.flush();
  t.same(gateway.wire, []);
  first.finish();
  second.finish();
  t.same(gateway.sequences, range(80, 1));
  gateway.wire.forEach((packet, index) => open(outbound, packet, index + 1));
  const ivs = gateway.wire.map((packet) => parse(packet).payload.readBigUInt64BE(8));
  t.equal(BigInt.asUintN(4, (ivs[40] >> 60n) - (ivs[0] >> 60n)), 1n, 'each has IVs of its own');
  t.equal(child.packetsOut, 80);
});

t.test('a few packets may overtake, but no further than any window reaches', async (t) => {
  const gateway = new Gateway(t);
  const [first, second] = gateway.threads;
  gateway.connect();
  first.number(2);
  second.send(3);
  t.same(gateway.sequences, [3, 4, 5]);
  first.finish();
  t.same(gateway.sequences, [3, 4, 5, 1, 2]);
});

t.test('of two copies that pass the first check in two threads, one is refused', async (t) => {
  const gateway = new Gateway(t);
  const [first, second] = gateway.threads;
  const params = gateway.connect();
  for (const thread of gateway.threads) thread.receive(params, 100);
  t.same([second.finish(), first.finish()], [{}, { replay_duplicate: 1 }]);
  first.receive(params, 36);
  first.receive(params, 37);
  t.same(first.finish(), { replay_too_old: 1 });
  t.same([first.delivered, second.delivered], [1, 1]);
});

t.test('a lifetime counts what both have sent, and ends the child in both', async (t) => {
  const gateway = new Gateway(t);
  const [first, second] = gateway.threads;
  gateway.connect({ softLifetime: { packets: 5 }, hardLifetime: { packets: 10 } });
  t.same([first.send(4), second.send(4), first.send(2)], [{}, {}, {}]);
  t.same(second.send(1), { sa_expired: 1 });
  gateway.hearEvents();
  t.same([gateway.expiries, gateway.removed], [['soft', 'hard'], 1]);
  t.same(first.server.engine.childrenOf(gateway.policy.tunnel), []);
});

t.test('an engine that starts later goes on where the first one is', async (t) => {
  const gateway = new Gateway(t, { running: 1 });
  const [first, second] = gateway.threads;
  const { client } = gateway;
  const gone = policyOf({ tunnel: 'gone', order: -1 });
  client.addPolicy(gone);
  gateway.connect({}, gone);
  client.removePolicy(gone);
  const [params] = [gateway.connect(), gateway.connect()];
  client.activate(params.child);
  client.move(params.child, { ...GATEWAYS[4], remote: '203.0.113.9' });
  first.send(3);
  first.receive(params, 7);
  first.finish();

  gateway.replicas.add([second.apply]);
  second.send(1);
  open(params.outbound, gateway.wire[3], 4);
  t.same([...gateway.wire[3].subarray(16, 20)], [203, 0, 113, 9]);
  second.receive(params, 7);
  second.receive(params, 6);
  t.same([second.finish(), second.delivered], [{ replay_duplicate: 1 }, 1]);
  client.removePolicy(gateway.policy);
  gateway.hearEvents();
  t.equal(gateway.removed, 3, 'each child is free once every engine that had it says so');
});
