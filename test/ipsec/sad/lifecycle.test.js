import t from 'tap';
import { Counter } from '#ipsec/keying.js';
import { MockProducer } from '../../ocf/mock-producer.js';
import { range } from '../support/packets.js';
import { delivered, dropped, NAT_T, Rig } from '../support/rig.js';

const BUNDLES = ['aes128gcm16', 'aes128gmac', 'aes128ctr-sha256', 'ipcomp aes128 ah:sha256'];
const limitsOf = ({ events }) =>
  events.filter(([name]) => name === 'expire').map(([, , limit]) => limit);
const sessionsOf = ({ framework }) =>
  framework.list().reduce((sum, { sessions }) => sum + sessions, 0);

for (const [unit, perPacket] of [
  ['packets', 1],
  ['bytes', 100],
]) {
  for (const direction of ['out', 'in']) {
    t.test(`lifetimes in ${unit}, ${direction}bound`, async (t) => {
      const rig = new Rig(t);
      const [softLifetime, hardLifetime] = [2, 4].map((count) => ({ [unit]: count * perPacket }));
      const link = rig.connect({ softLifetime, hardLifetime });
      const steps = range(5).map(() => {
        const { drops } =
          direction === 'out' ? rig.send(link.outgoing()) : rig.receive(link.seal(link.incoming()));
        return [...limitsOf(rig), ...Object.keys(drops)].join(' ');
      });
      t.strictSame(steps, ['', '', 'soft', 'soft', 'soft hard sa_expired']);
      t.strictSame(rig.receive(link.seal(link.incoming())), dropped({ unknown_spi: 1 }));
      t.equal(sessionsOf(rig), 0);
    });
  }
}

for (const [unit, perPacket] of [
  ['packets', 1],
  ['bytes', 100],
]) {
  const start = (t) => {
    const rig = new Rig(t);
    const [softLifetime, hardLifetime] = [2, 4].map((count) => ({ [unit]: count * perPacket }));
    const link = rig.connect({ softLifetime, hardLifetime, rekeyGraceMs: 5000 });
    const send = (count) => rig.send(...range(count).map(() => link.outgoing())).wire.length;
    const hear = (count) =>
      rig.receive(...range(count).map(() => link.seal(link.incoming()))).tun.length;
    return { rig, link, send, hear };
  };

  t.test(`a limit in ${unit} gives way to a peer that answers, until the grace ends`, async (t) => {
    const { rig, send, hear } = start(t);
    t.strictSame([send(3), hear(10), send(10)], [3, 10, 10]);
    rig.engine.tick(4999);
    t.equal(send(1), 0, 'it has fallen silent');
    t.strictSame([hear(1), send(1), limitsOf(rig)], [1, 1, ['soft']]);
    rig.engine.tick(5000);
    t.strictSame([hear(1), send(1), limitsOf(rig)], [0, 0, ['soft', 'hard']]);
    rig.engine.tick(10_000);
    t.strictSame(rig.flush(), dropped({ no_sa: 2 }));
  });

  t.test(`a limit in ${unit} holds for a silent peer, and the rest waits`, async (t) => {
    const { rig, link, send, hear } = start(t);
    t.strictSame([hear(1), send(10), limitsOf(rig)], [1, 4, ['soft']]);
    rig.connect({ policy: link.params.policy });
    t.equal(rig.flush().wire.length, 6);
    rig.engine.tick(5000);
    t.strictSame(limitsOf(rig), ['soft', 'hard']);
  });
}

t.test('manual keys warn and then expire, unless their sequence numbers may wrap', async (t) => {
  for (const [options, limits] of [
    [{ replayWindow: 64 }, ['soft', 'hard']],
    [{ replayWindow: 64, esn: true }, []],
    [{ replayWindow: 0 }, []],
  ]) {
    const rig = new Rig(t);
    const link = rig.connect({ manual: true, ...options });
    link.child.lifetime.counters[Counter.PacketsOut] =
      link.child.outermost.sequenceLow = 0xfffffffe;
    t.equal(rig.send(link.outgoing()).wire.length, 1);
    rig.engine.tick(500);
    t.strictSame(limitsOf(rig), limits);
  }
});

t.test('lifetimes in time count from installation', async (t) => {
  const rig = new Rig(t);
  rig.engine.tick(1000);
  rig.connect({ softLifetime: { ms: 50 }, hardLifetime: { ms: 80 } });
  const steps = [1049, 1050, 1079, 1080, 2000].map((nowMs) => {
    rig.engine.tick(nowMs);
    return limitsOf(rig).join(' ');
  });
  t.strictSame(steps, ['', 'soft', 'soft', 'soft hard', 'soft hard']);
});

t.test('a rekey is asked for before 32-bit sequence numbers run out', async (t) => {
  for (const esn of [false, true]) {
    const rig = new Rig(t);
    const link = rig.connect({ esn });
    link.child.lifetime.counters[Counter.PacketsOut] = 0xf0000000;
    rig.send(link.outgoing());
    t.strictSame(limitsOf(rig), esn ? [] : ['soft']);
  }
});

t.test('in a rekey the newest child sends, and both receive', async (t) => {
  const rig = new Rig(t);
  const old = rig.connect();
  const fresh = rig.connect({ policy: old.params.policy });
  const [outgoing, incoming] = [old.outgoing(), old.incoming()];
  t.strictSame(fresh.open(rig.send(outgoing).wire[0]), outgoing);
  t.strictSame(
    rig.receive(old.seal(incoming), fresh.seal(incoming)),
    delivered(incoming, incoming),
  );
  rig.engine.remove(fresh.child);
  t.strictSame(old.open(rig.send(outgoing).wire[0]), outgoing);
});

t.test('packets in flight outlive their SA, whose sessions go after them', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ udp: NAT_T });
  rig.feed('output', [link.outgoing()]);
  rig.feed('input', [link.seal(link.incoming(), 1, { from: '198.51.100.9' })]);
  rig.engine.remove(link.child);
  t.equal(sessionsOf(rig), 2);
  const { wire, tun } = rig.flush();
  t.strictSame([link.open(wire[0]), ...tun], [link.outgoing(), link.incoming()]);
  t.equal(sessionsOf(rig), 0);
  t.strictSame(rig.events, [], 'a child that is gone does not move');
});

t.test('packets half way through a bundle that is removed are counted', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ sas: 'ipcomp aes128gcm16 ah:sha256' });
  rig.feed('output', [link.outgoing()]);
  rig.feed('input', [link.seal(link.incoming())]);
  rig.engine.removePolicy(link.params.policy);
  t.strictSame(rig.flush(), dropped({ sa_expired: 2 }));
  t.equal(sessionsOf(rig), 0);
});

for (const sas of BUNDLES) {
  t.test(`${sas}: a migration loses, repeats and reorders nothing`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ sas, esn: true });
    const outgoing = range(5, 200).map((size) => link.outgoing({ size }));
    const incoming = range(5, 200).map((size) => link.incoming({ size }));
    const sealed = incoming.map((packet) => link.seal(packet));
    rig.feed('output', outgoing);
    rig.feed('input', sealed);
    t.equal(link.child.driver, 'openssl');
    rig.framework.unregister(rig.producers[0].id);
    const { wire, tun } = rig.flush();
    t.strictSame([...wire.map((packet) => link.open(packet)), ...tun], [...outgoing, ...incoming]);
    t.equal(link.child.driver, 'software');
  });

  t.test(`${sas}: when the producer fails, nothing comes out`, async (t) => {
    const rig = new Rig(t, { drivers: [] });
    const producer = new MockProducer(rig.framework, { holds: true });
    const link = rig.connect({ sas });
    rig.send(link.outgoing());
    rig.receive(link.seal(link.incoming()));
    for (const request of producer.held) rig.framework.done(request, 'EIO');
    t.strictSame(rig.flush(), dropped({ crypto_failed: 2 }));
  });
}

t.test('a full crypto queue drops the rest', async (t) => {
  const rig = new Rig(t, { queueLimit: 3 });
  const link = rig.connect();
  const { wire, drops } = rig.send(...Array(5).fill(link.outgoing()));
  t.strictSame([wire.length, drops], [3, { crypto_busy: 2 }]);
});

t.test('only the newest authentic packet reports that the peer has moved', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ udp: NAT_T });
  const fromAfar = (sequence) => link.seal(link.incoming(), sequence, { from: '198.51.100.9' });
  const forged = fromAfar(9);
  forged[forged.length - 1] ^= 1;
  rig.receive(link.seal(link.incoming(), 5), fromAfar(4), fromAfar(5), forged);
  t.strictSame(rig.events, []);

  rig.receive(fromAfar(6), fromAfar(7));
  const reports = rig.events.map(([name, , ...source]) => [name, ...source]);
  t.strictSame(reports, [['moved', '198.51.100.9', 4501]]);
  t.ok(link.open(rig.send(link.outgoing()).wire[0]), 'nothing moves by itself');
  link.params.path = { ...link.params.path, remote: '198.51.100.9' };
  rig.engine.move(link.child, link.params.path);
  t.ok(link.open(rig.send(link.outgoing()).wire[0]), 'until it is told to');
});
