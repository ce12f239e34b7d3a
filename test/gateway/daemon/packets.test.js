// The control thread's side of the packet path, with a real packet thread and no descriptors.
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { PacketPath } from '#gateway/daemon/packets/packet-path.js';
import { GATEWAYS, policyOf, saOf } from '../../ipsec/support/rig.js';

const AWKWARD = new URL('support/awkward-device.js', import.meta.url);
const DATAGRAM = {
  bytes: new Uint8Array(28),
  local: { address: GATEWAYS[4].local, port: 500 },
  remote: { address: GATEWAYS[4].remote, port: 500 },
};
const newFlag = () => new Int32Array(new SharedArrayBuffer(4));

function install(path, policy) {
  return path.keying.install({
    ...{ policy, local: policy.local, remote: policy.remote, mode: 'tunnel' },
    ...{ path: GATEWAYS[4], replayWindow: 64, pathMtu: 1500 },
    ...{ inbound: [saOf('aes128gcm16', 300)], outbound: [saOf('aes128gcm16', 301)] },
  });
}

/** `passSeconds` stands in for the clock. */
function start(t, deviceModule = AWKWARD, threads = 1) {
  const errors = [];
  let tick;
  const clock = t.capture(globalThis, 'setInterval', (callback) => {
    tick = callback;
    return { unref() {} };
  });
  const path = new PacketPath({
    config: { interface: { offload: true }, crypto: { drivers: ['openssl'] }, mark: 0, threads },
    log: { error: (message) => errors.push(message), warn() {}, debug() {} },
    source: { deviceModule, countDrops() {}, queuesOf() {} },
  });
  clock.restore();
  t.teardown(() => path.close());
  const attach = (device) => path.thread.send({ kind: 'attach-device', interfaceId: 0, device });
  const passSeconds = (count) => Array.from({ length: count }, tick);
  async function hang() {
    const flag = newFlag();
    attach({ hang: flag });
    await path.thread.applied();
    while (Atomics.load(flag, 0) === 0) await sleep(5);
  }
  return { path, errors, attach, passSeconds, hang };
}

t.test(
  'a thread that hangs with nothing to apply is replaced, and an idle one is not',
  async (t) => {
    const { path, errors, passSeconds, hang } = start(t);
    for (let round = 0; round < 3; round++) {
      passSeconds(20);
      await path.thread.applied();
    }
    await hang();
    passSeconds(29);
    t.same(errors, []);
    passSeconds(1);
    await path.thread.applied();
    t.match(errors, [/does not answer/, /is replaced/]);
    t.ok((await path.producers.list()).some(({ state }) => state === 'attached'));
  },
);

t.test(
  'all threads are replaced with one that hangs, also in the midst of a hand-over',
  async (t) => {
    const { path, errors, passSeconds } = start(t, AWKWARD, 2);
    // A thread that has never run is not replaced.
    await path.thread.ask('listProducers');
    const hang = newFlag();
    path.thread.sendTo(0, { kind: 'attach-device', interfaceId: 0, device: { hang } });
    await path.thread.applied();
    while (Atomics.load(hang, 0) === 0) await sleep(5);
    path.thread.handOver(() => path.keying.addPolicy(policyOf()));
    passSeconds(30);
    await path.thread.applied();
    t.match(errors.at(-1), /is replaced/);
    t.equal((await path.thread.ask('listProducers')).length, 2);
  },
);

t.test('a thread that hangs holds up a stop for five seconds', async (t) => {
  const { path, errors, passSeconds, hang } = start(t);
  await hang();
  const closed = path.close();
  passSeconds(5);
  await closed;
  t.match(errors, [/does not answer/]);
});

t.test('a thread that cannot start says why, however late it is asked', async (t) => {
  const { path, attach } = start(t, new URL('no-such-module.js', import.meta.url));
  attach({});
  await path.thread.applied();
  await t.rejects(path.producers.check(), /the packet thread cannot run: .*no-such-module/);
});

t.test('what a batch sends has left before the batch counts as applied', async (t) => {
  const { path, attach } = start(t);
  const slowWrite = newFlag();
  const answered = path.producers.list();
  attach({ slowWrite });
  await answered;
  t.equal(Atomics.load(slowWrite, 0), 1);
});

t.test('the IKE messages that wait have limits, which no reload uses up', async (t) => {
  const { path } = start(t);
  for (let order = 0; order < 2100; order++) path.keying.addPolicy(policyOf({ order }));
  for (let count = 0; count < 2048 + 1; count++) path.sendIke(DATAGRAM, 'carrier');
  t.equal(path.countDrops().send_queue_full, 1);
  for (let count = 0; count < 32_768 + 1; count++) path.sendIke(DATAGRAM);
  t.equal(path.countDrops().send_queue_full, 2);
  await path.thread.applied();
  path.sendIke(DATAGRAM, 'carrier');
  path.sendIke(DATAGRAM);
  t.equal(path.countDrops().send_queue_full, 2, 'there is room again');
});

t.test('a child that is made while the status is read shows its producer', async (t) => {
  const { path } = start(t);
  const policy = policyOf();
  path.keying.addPolicy(policy);
  let child;
  path.thread.whenApplied(() => (child = install(path, policy)));
  t.same(await path.measure([policy.tunnel], () => child.driver), ['openssl']);
});

t.test('IKE in a carrying tunnel also waits until every thread has the new SA', async (t) => {
  const { path } = start(t, AWKWARD, 2);
  const [hang, policy] = [newFlag(), policyOf()];
  path.keying.addPolicy(policy);
  path.thread.sendTo(1, { kind: 'attach-device', interfaceId: 0, device: { hang } });
  while (Atomics.load(hang, 0) === 0) await sleep(5);
  install(path, policy);
  path.sendIke(DATAGRAM, 'carrier');
  // There is no such carrier, so sending shows as a drop.
  const countSent = async () => {
    await path.thread.first.ask('listProducers');
    return path.countDrops().no_policy;
  };
  t.equal(await countSent(), 0);
  Atomics.store(hang, 0, 2);
  Atomics.notify(hang, 0);
  await path.thread.applied();
  t.equal(await countSent(), 1);
});
