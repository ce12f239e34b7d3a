// No bytes, before or after decryption, cause an internal error or leave anything behind.
// The world fails on an internal error. FUZZ_SCALE=20 runs twenty times as many cases.
import assert from 'node:assert/strict';
import t from 'tap';
import { NONE, range } from '../support/packets.js';
import { assertAgreement, expireSoftly, HYBRID, QUIET, rekey, startPair } from './support/pair.js';
import {
  AUTH,
  connectScript,
  CREATE,
  deleteOf,
  FOLLOWUP,
  ikeProposal,
  INFO,
  notify,
  rekeyOf,
  startScript,
} from './support/script.js';
import { World } from './support/world.js';

const SCALE = Number(process.env.FUZZ_SCALE ?? 1);
t.setTimeout(600_000 * Math.ceil(SCALE));

const NOTIFIES = [
  1, 7, 14, 17, 24, 38, 43, 44, 47, 16384, 16387, 16388, 16389, 16390, 16391, 16393, 16430, 16431,
  16441,
];

function mutateBytes(world, bytes) {
  const at = Math.floor(world.random() * bytes.length);
  const noise = world.fillRandom(Buffer.alloc(world.pick([1, 2, 4, 300])));
  const put = (value) => Buffer.from(bytes.map((byte, index) => (index === at ? value : byte)));
  return world.pick([
    () => put(world.pick([0, 1, 2, 3, 4, 8, 9, 127, 255])),
    () => put(bytes[at] ^ (1 << (noise[0] & 7))),
    () => put(noise[0]),
    () => bytes.subarray(0, at),
    () => Buffer.concat([bytes.subarray(0, at), noise, bytes.subarray(at)]),
  ])();
}

/** Mostly keeps the chain whole, so that the damage gets past the framing. */
function mutate(world, script, payloads) {
  const index = Math.floor(world.random() * payloads.length);
  const [type, body] = payloads[index];
  const damaged = () => payloads.with(index, [type, mutateBytes(world, body)]);
  const breakChain = () => {
    script.mangle = (bytes) => mutateBytes(world, bytes);
    return payloads;
  };
  return world.pick([
    ...[damaged, damaged, damaged, damaged, breakChain],
    () => payloads.toSpliced(index, 1),
    () => [...payloads, payloads[index]],
    () => [...payloads, [world.pick(range(22, 33)), world.pick([body, NONE])]],
    () => [notify(world.pick(NOTIFIES), script.random(world.pick([0, 1, 2, 3, 20]))), ...payloads],
  ])();
}

const CALLING = { child: { start: 'now', ipcomp: true } };
const ikeRekey = (script) => [
  ikeProposal(script.random(8)),
  ...script.childPayloads(1).slice(1, 3),
];

function request(exchange, payloadsOf) {
  return (world, spoil) => {
    const scene = connectScript({ child: { ipcomp: true } }, world);
    scene.script.request(exchange, spoil(scene.script, payloadsOf(scene.script)));
    return scene;
  };
}

function response(settings, provoke, payloadsOf) {
  return (world, spoil) => {
    const scene = connectScript({ ...QUIET, ...settings }, world);
    const { g, script } = scene;
    provoke(g);
    world.runUntil(() => script.inbox.length > 0);
    script.respond(script.read(), spoil(script, payloadsOf(script)));
    return scene;
  };
}

const STEPS = {
  'an IKE_SA_INIT request'(world, spoil) {
    const scene = startScript({}, world);
    scene.script.init(spoil(scene.script, scene.script.initPayloads()));
    return scene;
  },
  'an IKE_SA_INIT response'(world, spoil) {
    const scene = startScript(CALLING, world);
    scene.script.answerInit((payloads) => spoil(scene.script, payloads));
    return scene;
  },
  'an IKE_AUTH request'(world, spoil) {
    const scene = startScript({ remoteId: 'any' }, world);
    const { script } = scene;
    if (world.random() < 0.3)
      script.identity = mutateBytes(
        world,
        script.identity.with(0, world.pick([1, 2, 3, 5, 9, 11])),
      );
    script.init();
    script.request(AUTH, spoil(script, script.authPayloads()));
    return scene;
  },
  'an IKE_AUTH response'(world, spoil) {
    const scene = startScript(CALLING, world);
    const { script } = scene;
    script.answerInit();
    script.respond(script.read(), spoil(script, script.authPayloads()));
    return scene;
  },
  'a request to rekey a child': request(CREATE, (script) => [
    rekeyOf(0x1000),
    ...script.childPayloads(0x2000),
  ]),
  'a request to rekey the IKE SA': request(CREATE, ikeRekey),
  'a Delete': request(INFO, () => [deleteOf(0x1000), notify(16384)]),
  'an IKE_FOLLOWUP_KE request': request(FOLLOWUP, (script) => [
    script.childPayloads(1)[2],
    notify(16441, script.random(8)),
  ]),
  'an answer to the rekey of a child': response({}, expireSoftly, (script) =>
    script.childPayloads(0x2000, false),
  ),
  'an answer to the rekey of the IKE SA': response({ rekeyMs: 200 }, () => {}, ikeRekey),
};

for (const [name, play] of Object.entries(STEPS)) {
  t.test(`${name} may hold anything`, async () => {
    for (const seed of range(50 * SCALE, 1)) {
      const world = new World(seed);
      const { g } = play(world, (script, payloads) => mutate(world, script, payloads));
      world.run(200);
      g.connection.report();
      g.connection.close();
      world.tickMs = 20_000;
      world.run(80_000);
      assert.deepEqual(
        [g.ike.inventory, g.installed.size, g.reserved.size],
        [{ sas: 0, children: 0, timers: 0 }, 0, 0],
        `seed ${seed}`,
      );
    }
  });
}

t.test('damaged copies of real datagrams leave a tunnel as it was', async (t) => {
  const pair = startPair(HYBRID);
  const { world, g, p } = pair;
  rekey(g);
  world.run(12_000);
  const [real, installs] = [[...world.sent], [g.installs, p.installs]];
  for (let count = 0; count < 2000 * SCALE; count++) {
    const datagram = world.pick(real);
    const bytes = Buffer.from(mutateBytes(world, Buffer.from(datagram.bytes)));
    if (bytes.length >= 28 && world.random() < 0.9) bytes.writeUInt32BE(bytes.length, 24);
    world.deliver({ ...datagram, bytes });
    world.run(1);
  }
  world.run(31_000);
  t.same([g.installs, p.installs], installs);
  assertAgreement(pair);
});
