import t from 'tap';
import { proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import { carriesTraffic, startEnd } from './support/pair.js';
import { World } from './support/world.js';

const SUITES = [
  ['aes256gcm16-prfsha384-x25519', 'aes128gcm16-x25519-noesn'],
  ['aes128-sha256-prfsha256-modp2048', 'aes256-sha512-esn'],
  ['aes128ccm12-prfsha512-ecp256', 'chacha20poly1305-noesn'],
  ['aes192ctr-sha384-prfsha1-ecp384', 'aes128gcm16-noesn'],
  ['chacha20poly1305-prfsha256-x25519-ke1_mlkem768', 'aes128gcm16-ecp256-ke1_mlkem1024-noesn'],
];

for (const [ike, esp] of SUITES) {
  t.test(`${ike} comes up, and survives a rekey from each side`, async (t) => {
    const world = new World().withRealKeyExchange();
    const settings = {
      proposals: [proposalOf('ike', ike)],
      child: { proposals: [proposalOf('esp', esp)] },
    };
    const [p, g] = ['p', 'g'].map((name) => startEnd(world, name, settings));
    world.run(500);
    t.match(g.connection.report(), { state: 'up', peer: { id: p.address, ike } });
    t.ok(carriesTraffic(world, g, p));

    for (const { connection } of [g, p]) {
      const [before] = connection.report().children;
      const outcomes = [];
      connection.rekey((failure) => outcomes.push(failure));
      world.run(5000);
      t.same(outcomes, [undefined]);
      t.notSame(connection.report().children[0].inbound, before.inbound);
      t.same([g.installed.size, p.installed.size], [1, 1]);
      t.ok(carriesTraffic(world, g, p));
    }
    t.same(
      [...g.log, ...p.log].filter(({ level }) => level === 'warn'),
      [],
    );
  });
}
