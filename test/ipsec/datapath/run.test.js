// What is decided for a run must never reach a packet that differs from it, or outlast a change.
import t from 'tap';
import { ip, UDP } from '../support/packets.js';
import { HOSTS, net, Rig } from '../support/rig.js';

const TCP = 6;
const PORTS = [1000, 2000];

/** The run's packet from `source` to `destination`, and packets that differ from it in one place. */
function packetsOf(family, source, destination) {
  const [from, to] = [HOSTS[family][source], HOSTS[family][destination]];
  const make = ({ ports = source === 'local' ? PORTS : PORTS.toReversed(), ...fields }) => {
    const payload = Buffer.alloc(20);
    ports.forEach((port, index) => payload.writeUInt16BE(port, 2 * index));
    return ip({ from, to, protocol: UDP, payload, ...fields });
  };
  const ends = (address) => [address.replace(/5$/, '6'), address.replace(/^(10|fd)/, '11')];
  const [first, second] = source === 'local' ? PORTS : PORTS.toReversed();
  const differences = [
    ...ends(from).map((other) => ({ from: other })),
    ...ends(to).map((other) => ({ to: other })),
    ...[{ protocol: TCP }, { ports: [first + 1, second] }, { ports: [first, second + 1] }],
  ];
  return { usual: make({}), others: differences.map(make) };
}

for (const family of [4, 6]) {
  t.test(`over IPv${family}, a packet that differs in any field is judged anew`, async (t) => {
    const rig = new Rig(t);
    const [local, remote] = Object.values(HOSTS[family]).map((host, index) => [
      net(host, UDP, PORTS[index]),
    ]);
    const link = rig.connect({ policy: rig.addPolicy({ local, remote }) });

    const out = packetsOf(family, 'local', 'remote');
    const sent = rig.send(...out.others.flatMap((other) => [out.usual, out.usual, other]));
    t.same([sent.wire.length, sent.drops], [14, { no_policy: 7 }]);

    const { usual, others } = packetsOf(family, 'remote', 'local');
    const mixed = others.flatMap((other) => [usual, usual, other]);
    const received = rig.receive(...mixed.map((packet) => link.seal(packet)));
    t.same([received.tun, received.drops], [Array(14).fill(usual), { selector_mismatch: 7 }]);
  });
}

t.test('a run ends when a policy comes or goes', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const dropsOfBoth = () => [
    rig.send(link.outgoing()).drops,
    rig.receive(link.seal(link.incoming())).drops,
  ];
  t.same(dropsOfBoth(), [{}, {}]);
  const discard = rig.addPolicy({ action: 'discard', order: 1 });
  t.same(dropsOfBoth(), [{ policy_discard: 1 }, { policy_discard: 1 }]);
  rig.engine.removePolicy(discard);
  t.same(dropsOfBoth(), [{}, {}]);
  rig.engine.removePolicy(link.params.policy);
  t.same(dropsOfBoth(), [{ no_policy: 1 }, { unknown_spi: 1 }]);
});

t.test('a run does not pass to another tunnel or device', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const other = rig.connect({ policy: rig.addPolicy({ tunnel: 'b', order: 20 }) });
  const { tun, drops } = rig.receive(link.seal(link.incoming()), other.seal(link.incoming()));
  t.same([tun.length, drops], [1, { policy_mismatch: 1 }]);

  for (const interfaceId of [0, 1])
    rig.engine.output(Object.assign(rig.pool.copyOf(link.outgoing()), { interfaceId }));
  t.match(rig.flush(), { wire: { length: 1 }, drops: { no_policy: 1 } });
});
