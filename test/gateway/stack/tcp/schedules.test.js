// Two endpoints under seeded loss, reordering, duplication, outages and stalls.
import t from 'tap';
import { sha256, Talker } from './support/endpoint.js';
import { PORT, World } from './support/world.js';

const SEEDS = Number(process.env.TCP_SEEDS ?? 100);
const HOUR_MS = 3_600_000;

function talk(world, link, clientBytes, serverBytes) {
  const ends = world.pair(link);
  const server = new Talker(world.bytes(serverBytes));
  ends.server.tcp.listen(undefined, PORT, (connection) => server.take(connection));
  const client = world.connect(ends.client, new Talker(world.bytes(clientBytes)));
  return { ends, client, server };
}

/** Hides the options of a SYN, as an old peer would lack them. */
function withoutOptions(packet) {
  const at = packet[0] === 0x45 ? 20 : 40;
  if (packet[at + 13] & 2) packet.fill(1, at + 20);
}

function play(seed) {
  const world = new World(seed, seed % 3 === 0 ? 6 : 4);
  const pick = (...choices) => choices[world.below(choices.length)];
  const link = {
    delayMs: pick(0.25, 5, 100),
    loss: pick(0, 2, 5, 10),
    reordering: pick(0, 5, 40),
    duplication: pick(0, 10),
    filter: pick(undefined, undefined, withoutOptions),
  };
  const size = () => pick(0, 1, 1348, 20_000, 200_000);
  const { ends, client, server } = talk(world, link, size(), size());

  const stalled = pick(client, server, undefined);
  if (stalled) {
    stalled.isPaused = true;
    world.at(pick(500, 300_000), () =>
      stalled.connection ? stalled.resume() : (stalled.isPaused = false),
    );
  }
  const [starved, fromMs] = [pick(ends.client, ends.server), 1 + world.below(400)];
  world.at(fromMs, () => (starved.isOutOfBuffers = true));
  world.at(fromMs + pick(1, 300), () => (starved.isOutOfBuffers = false));
  world.run(HOUR_MS);

  const hasAll = (reader, writer) =>
    reader.digest === sha256(writer.data) && reader.connection.hasEnded;
  const isQuiet = ({ tcp, wakeAtMs }) => tcp.size === 0 && wakeAtMs === Infinity;
  return (
    hasAll(client, server) &&
    hasAll(server, client) &&
    [client, server].every(({ isClosed, code }) => isClosed && code === undefined) &&
    Object.values(ends).every(isQuiet)
  );
}

t.test('every byte arrives, both ends close, and no timer is left', async (t) => {
  const seeds = Array.from({ length: SEEDS }, (_, index) => index + 1);
  t.same(
    seeds.filter((seed) => !play(seed)),
    [],
  );
});

t.test('a long, wide path is filled', async (t) => {
  const world = new World();
  const { server } = talk(world, { delayMs: 25, mbps: 200, queueMs: 25 }, 40_000_000, 0);
  world.run(HOUR_MS, () => server.readBytes >= 20_000_000);
  const halfMs = world.nowMs;
  world.run(HOUR_MS, () => server.isClosed);
  t.ok((20_000_000 * 8) / (world.nowMs - halfMs) / 1000 > 150, 'Mbit/s of virtual time');
});

t.test('a narrow path is not flooded', async (t) => {
  const world = new World();
  const { ends, server } = talk(world, { delayMs: 10, mbps: 2, queueMs: 100 }, 4_000_000, 0);
  world.run(HOUR_MS, () => server.isClosed);
  t.equal(server.readBytes, 4_000_000);
  t.ok(world.nowMs < 18_000, 'it is kept busy');
  t.ok(ends.client.tcp.counters.retransmissions < 90, 'under 3% is sent twice');
});

t.test('an outage of a minute is outlasted, and one of three is not', async (t) => {
  for (const [outageMs, code] of [
    [60_000, undefined],
    [180_000, 'ETIMEDOUT'],
  ]) {
    const [world, link] = [new World(), {}];
    const { client } = talk(world, link, 500_000, 0);
    world.at(5, () => (link.loss = 100));
    world.at(outageMs, () => (link.loss = 0));
    world.run(HOUR_MS);
    t.match(client, { isClosed: true });
    t.equal(client.code, code);
  }
});
