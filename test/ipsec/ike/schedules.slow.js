// Seeded schedules between two state machines. SCHEDULE_SCALE=20 runs twenty times as many.
import assert from 'node:assert/strict';
import t from 'tap';
import { range } from '../support/packets.js';
import {
  assertAgreement,
  assertCleanEnd,
  CLASSIC,
  expireSoftly,
  G,
  HYBRID,
  rekey,
  spisOf,
  startEnd,
  startPair,
  stream,
} from './support/pair.js';
import { World } from './support/world.js';

const SCALE = Number(process.env.SCHEDULE_SCALE ?? 1);
t.setTimeout(600_000 * Math.ceil(SCALE));

const ROUNDS = 20;
/** Long enough for the worst run of losses, and for spare IKE SAs to expire. */
const PATIENT = { liveness: { intervalMs: 100_000, timeoutMs: 40_000 } };

/** Loses, doubles and delays datagrams, but never so many in a row that a peer counts as dead. */
function disturb(world) {
  const [loss, spreadMs] = [world.pick([0, 0.1, 0.3]), world.pick([5, 100, 1500])];
  const delay = () => 1 + world.random() ** 2 * spreadMs;
  let lossesLeft = 7;
  world.computeMs = () => world.random() ** 4 * spreadMs;
  world.fate = () => {
    if (world.random() < loss && lossesLeft-- > 0) return [];
    return world.random() < 0.1 ? [delay(), 3 * delay()] : [delay()];
  };
  return spreadMs;
}

function calm(world) {
  world.fate = () => [10];
  world.computeMs = () => 1;
}

/** Until the losers of collisions, and half-open SAs, have expired. */
function settle(world, durationMs) {
  world.tickMs = 1000;
  world.run(durationMs);
  world.tickMs = 200;
}

function eachSeed(t, count, play) {
  const failures = range(Math.ceil(count * SCALE), 1).flatMap((seed) => {
    try {
      play(new World(seed));
      return [];
    } catch (error) {
      return [`seed ${seed}: ${error.stack}`];
    }
  });
  t.same(failures.slice(0, 3), [], `${failures.length} seeds fail`);
}

function collideRekeys(pair) {
  const { world, g, p } = pair;
  const spreadMs = disturb(world);
  const before = spisOf(g);
  const outcomes = [];
  const commandShare = world.pick([0, 0, 0, 0.5, 1]);
  const stop = stream(pair, 600);
  // The command rekeys the IKE SA too, and so costs twice as much.
  const start = (site) => {
    if (world.random() < commandShare) return rekey(site, outcomes);
    expireSoftly(site);
    outcomes.push('done');
  };
  for (const site of [g, p]) world.after(world.random() * spreadMs, () => start(site));
  world.runUntil(() => outcomes.length === 2 && !spisOf(g).includes(before[0]));
  world.runUntil(() => g.installed.size + p.installed.size === 2);
  stop();
  calm(world);
  settle(world, 62_000);
  assert.deepEqual(outcomes, ['done', 'done']);
  assertAgreement(pair);
}

function crashAndRestart(world, settings) {
  const children = world.pick([1, 1, 3]);
  const subnets = [G.subnet, '10.1.1.0/24', '10.1.2.0/24'].slice(0, children);
  const start = (name) => {
    const child = {
      ...settings.child,
      start: 'now',
      selectors: 'per-pair',
      [name === 'g' ? 'local' : 'remote']: subnets,
    };
    return startEnd(world, name, { ...settings, child });
  };
  const spreadMs = disturb(world);
  const pair = { world, g: start('g'), p: start('p') };
  const mishaps = [
    (name) => (pair[name] = start(name)),
    (name) => pair[name].connection.restart(),
    (name) => rekey(pair[name]),
    () => {},
  ];
  for (let count = 0; count < 4; count++) {
    world.run(world.random() * world.pick([spreadMs, 5 * spreadMs, 8000]));
    world.pick(mishaps)(world.pick(['g', 'p']));
  }
  world.run(5000);
  calm(world);
  settle(world, 100_000);
  assertAgreement(pair, { children });
  assert.doesNotMatch(
    [...pair.g.warnings, ...pair.p.warnings].join('\n'),
    /subnets|proposal|malformed/,
  );
  assertCleanEnd(pair);
}

for (const [name, settings] of Object.entries({
  'one key exchange': CLASSIC,
  'additional key exchanges': HYBRID,
})) {
  t.test(`colliding rekeys on a bad network lose no packet, with ${name}`, async (t) => {
    eachSeed(t, 45, (world) => {
      const pair = startPair({ ...settings, ...PATIENT }, undefined, world);
      for (let round = 0; round < ROUNDS; round++) collideRekeys(pair);
      assertCleanEnd(pair);
    });
  });

  t.test(`the ends agree again after crashes and restarts, with ${name}`, async (t) => {
    const liveness = { intervalMs: 30_000, timeoutMs: 30_000 };
    eachSeed(t, 100, (world) => crashAndRestart(world, { ...settings, liveness }));
  });
}
