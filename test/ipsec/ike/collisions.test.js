import t from 'tap';
import { OwnRekey } from '#ipsec/ike/sa/rekey.js';
import { range } from '../support/packets.js';
import {
  assertAgreement,
  CLASSIC,
  expireSoftly,
  G,
  HYBRID,
  ikeSpisOf,
  P,
  QUIET,
  spisOf,
  startPair,
  stream,
} from './support/pair.js';
import {
  bodyOf,
  connectScript,
  CREATE,
  deleteOf,
  errorsOf,
  INFO,
  notify,
  rekeyOf,
  Type,
} from './support/script.js';
import { World } from './support/world.js';

t.test('of two rekeys, the one with the lowest of the four nonces loses', async (t) => {
  const nonces = (initiator, responder) => ({
    initiator: Buffer.of(initiator),
    responder: Buffer.of(responder),
  });
  const wins = (ours, theirs) => {
    const ownRekey = new OwnRekey();
    ownRekey.collideWith(theirs);
    return ownRekey.wins(ours);
  };
  t.same([wins(nonces(2, 3), nonces(9, 1)), wins(nonces(9, 1), nonces(2, 3))], [true, false]);
});

/** Each starts a rekey at one end. */
const REKEYS = {
  'Child SA': { settings: {}, start: expireSoftly },
  'IKE SA': { settings: { rekeyMs: 200_000 }, start: () => {} },
};

/** Brings both ends to the point where their requests are held on the way. */
function collide(settings, subject, seed) {
  const pair = startPair(
    { ...settings, ...QUIET, ...REKEYS[subject].settings },
    undefined,
    new World(seed),
  );
  const { world, g, p } = pair;
  world.run(170_000);
  const requests = [g, p].map((site) => world.hold(site, 'CREATE request'));
  for (const site of [g, p]) REKEYS[subject].start(site);
  world.runUntil(() => requests.every(({ held }) => held.length > 0));
  return { ...pair, requests };
}

const MESSAGES = [
  'CREATE request',
  'CREATE response',
  'INFO request',
  'INFO response',
  'FOLLOWUP request',
  'FOLLOWUP response',
];

for (const [name, settings] of Object.entries({ classic: CLASSIC, hybrid: HYBRID })) {
  const messages = name === 'hybrid' ? MESSAGES : MESSAGES.slice(0, 4);
  for (const subject of Object.keys(REKEYS)) {
    t.test(
      `pitfall 10: both sides rekey the ${subject} at once, and any one message is lost or late (${name})`,
      async (t) => {
        // The ends are alike, so troubling each in turn troubles the winner and the loser.
        for (const side of [0, 1]) {
          for (const kind of messages) {
            for (const ending of ['release', 'discard']) {
              const pair = collide(settings, subject, 1);
              const { world, g, p, requests } = pair;
              const identify = () => (subject === 'IKE SA' ? ikeSpisOf(g) : spisOf(g)[0]);
              const before = identify();
              const stop = stream(pair, 100);
              const trap = kind === MESSAGES[0] ? requests[side] : world.hold([g, p][side], kind);
              for (const each of requests) if (each !== trap) each.release();
              world.run(300);
              trap[ending]();
              world.run(8000);
              stop();
              world.run(60_000);
              assertAgreement(pair);
              t.same(
                [identify() === before, g.warnings, p.warnings],
                [false, [], []],
                `${ending} ${kind} of ${side}`,
              );
            }
          }
        }
      },
    );
  }
}

for (const [name, type] of Object.entries({ TEMPORARY_FAILURE: 43, TS_UNACCEPTABLE: 38 })) {
  t.test(`pitfall 10: our half of a collision is answered ${name}`, async (t) => {
    const { world, g, script } = connectScript();
    expireSoftly(g);
    world.run(200);
    const ours = script.read();
    t.same(
      errorsOf(script.request(CREATE, [rekeyOf(0x1000), ...script.childPayloads(0x2000)])),
      [],
    );
    script.respond(ours, [notify(type)]);
    script.request(INFO, [deleteOf(0x1000)]);
    world.run(5000);
    t.match(g.connection.report(), { state: 'up', children: [{ outbound: [{ spi: 0x2000 }] }] });
    t.same([g.installed.size, g.reserved.size, script.inbox, g.warnings], [1, 0, [], []]);
  });
}

t.test(
  "pitfall 11: the peer's Delete of the old SA overtakes its answer to the rekey",
  async (t) => {
    const { world, g, script } = connectScript();
    expireSoftly(g);
    world.run(200);
    const request = script.read();
    t.ok(bodyOf(script.request(INFO, [deleteOf(0x1000)]), Type.delete));
    script.respond(request, script.childPayloads(0x2000, false));
    world.run(5000);
    t.match(g.connection.report(), { state: 'up', children: [{ outbound: [{ spi: 0x2000 }] }] });
    world.reaches(g, G.host, g, P.host);
    t.equal(g.lastPacket.readUInt32BE(20), 0x2000);
    t.same([g.installed.size, script.inbox], [1, []]);
  },
);

t.test('pitfall 13: the link is cut at each step of an IKE rekey', async (t) => {
  for (const passed of range(6)) {
    const pair = startPair({ ...HYBRID, ...QUIET, rekeyMs: 100_000 }, { ...HYBRID, ...QUIET });
    const { world, g } = pair;
    const before = [ikeSpisOf(g), spisOf(g)];
    let count = 0;
    world.fate = () => (count++ < passed ? [10] : []);
    world.runUntil(() => count > passed);
    world.run(15_000);
    world.fate = () => [10];
    world.run(65_000);
    assertAgreement(pair);
    t.same(spisOf(g), before[1]);
    t.not(ikeSpisOf(g), before[0]);
  }
});

t.test('pitfall 13: we ask for a new child while the peer rekeys the IKE SA', async (t) => {
  const atG = [
    { local: [G.subnet], remote: [P.subnet] },
    { name: 'late', local: ['10.1.9.0/24'], remote: [P.subnet], start: 'on-demand' },
  ];
  const atP = [{ local: [P.subnet], remote: ['10.1.0.0/16'], start: 'wait' }];
  const pair = startPair({ children: atG }, { children: atP, rekeyMs: 100_000 });
  const { world, g, p } = pair;
  const request = world.hold(p, 'CREATE request');
  world.runUntil(() => request.held.length > 0);
  t.notOk(world.reaches(g, '10.1.9.2', p, P.host));
  world.run(200);
  request.release();
  world.run(10_000);
  t.ok(p.log.some(({ message }) => message === 'rekeyed the IKE SA'));
  t.ok(world.reaches(g, '10.1.9.2', p, P.host));
  assertAgreement(pair, { children: 2 });
});
