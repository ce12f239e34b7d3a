import t from 'tap';
import { ESP, fragments, joinPayloads, parse, payloadChecksum } from '../support/packets.js';
import { delivered, dropped, NAT_T, net, Rig } from '../support/rig.js';
import { probeMtu } from '../support/too-big.js';

const INSIDE = {
  4: { local: '172.16.0.1', remote: '172.17.0.1' },
  6: { local: 'fd16::1', remote: 'fd17::1' },
};

function start(t, { family = 4, udp, outer } = {}) {
  const rig = new Rig(t);
  const path = INSIDE[family];
  const ends = { local: [net(path.local)], remote: [net(path.remote)] };
  const nested = rig.connect({ via: 'carrier', path, udp });
  const carrier = rig.connect({ policy: rig.addPolicy({ tunnel: 'carrier', ...ends }), ...outer });
  return { rig, nested, carrier };
}

for (const family of [4, 6]) {
  for (const udp of [undefined, NAT_T]) {
    t.test(`a tunnel over IPv${family}${udp ? ' in UDP' : ''} inside another`, async (t) => {
      const { rig, nested, carrier } = start(t, { family, udp });
      const [sent] = rig.send(nested.outgoing()).wire;
      const carried = carrier.open(sent);
      t.strictSame(nested.open(carried), nested.outgoing());
      t.ok(parse(sent).df, 'DF reaches the wire, so that the path can report its MTU');
      if (udp && family === 6) t.equal(payloadChecksum(carried), 0, 'IPv6 needs a UDP checksum');

      const inner = nested.incoming({ size: 1000 });
      t.strictSame(rig.receive(carrier.seal(nested.seal(inner))), delivered(inner));
      const pieces = fragments(nested.seal(inner), 600).map((piece) => carrier.seal(piece));
      t.strictSame(rig.receive(...pieces), delivered(inner), 'fragments between the two');
      t.strictSame(rig.receive(nested.seal(inner)), dropped({ policy_mismatch: 1 }), 'uncarried');
    });
  }
}

t.test("the carrier's MTU is passed back to the tunnel inside", async (t) => {
  const { rig, nested, carrier } = start(t);
  probeMtu(t, rig, nested, 1390);
  const { path, outbound } = carrier.params;
  rig.engine.reportPathMtu(path.remote, ESP, outbound[0].spi, 1400);
  probeMtu(t, rig, nested, 1290, { pathMtu: 1400 });
});

t.test('what the nested tunnel had to let through is fragmented by its carrier', async (t) => {
  const { rig, nested, carrier } = start(t, { family: 6, outer: { pathMtu: 1300 } });
  const { wire, tun } = rig.send(nested.outgoing({ family: 6, size: 1280 }));
  t.ok(wire.length === 2 && wire.every(({ length }) => length <= 1300) && tun.length === 0);
  t.equal(joinPayloads(wire.map((packet) => carrier.open(packet))).length, 1280 + 36);
});

t.test('without its carrier a nested tunnel waits, and sends nothing directly', async (t) => {
  const { rig, nested, carrier } = start(t);
  const { policy } = carrier.params;
  rig.engine.remove(carrier.child);
  t.strictSame(rig.send(nested.outgoing()), dropped({}));
  t.equal(rig.events[0][1], policy, 'the acquire is for the carrier');
  const next = rig.connect({ policy });
  t.strictSame(nested.open(next.open(rig.flush().wire[0])), nested.outgoing());
  rig.engine.removePolicy(policy);
  t.strictSame(rig.send(nested.outgoing()), dropped({ no_policy: 1 }));
});

t.test('a circle of tunnels, or a route back into one, is a counted loop', async (t) => {
  const everything = { local: [net('0.0.0.0/0')], remote: [net('0.0.0.0/0')] };
  const circle = new Rig(t);
  const first = circle.connect({ via: 'b', policy: circle.addPolicy(everything) });
  circle.connect({ via: 'a', policy: circle.addPolicy({ ...everything, tunnel: 'b' }) });
  for (let round = 0; round < 5; round++) circle.engine.activate(first.child);
  t.strictSame(circle.send(first.outgoing()), dropped({ loop: 1 }));

  for (const udp of [undefined, NAT_T]) {
    const rig = new Rig(t);
    const link = rig.connect({ udp, policy: rig.addPolicy(everything) });
    t.strictSame(rig.send(...rig.send(link.outgoing()).wire), dropped({ loop: 1 }));
  }
});
