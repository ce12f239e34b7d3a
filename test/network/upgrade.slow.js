// A gateway of the last release is killed under traffic, and this one takes its place.
import t from 'tap';
import { readableHeartbeats, startHeartbeat } from './support/heartbeat.js';
import { ikeTunnel } from './support/ike.js';
import { capture, createLine, reaches, startGateway, until } from './support/index.js';
import { programOf, releasedProgram, SAFE_FOR_RELEASE } from './support/release.js';

const release = releasedProgram();

t.setTimeout(0);

t.test('an upgrade sends nothing in clear, and leaves nothing of the release behind', async (t) => {
  const line = await createLine(t);
  const { a, g, m, p, b } = line;
  const configOf = (near, start) => ({
    ...SAFE_FOR_RELEASE,
    tunnels: { lab: ikeTunnel(line, near, { inner: [4, 6], start }) },
  });
  const config = configOf('g', 'now');
  await startGateway(p, configOf('p', 'wait'), { program: release });
  const old = await startGateway(g, config, { program: release });
  await old.until('up');
  const wire = await capture(m, 'to-g');
  const heartbeats = [
    startHeartbeat(a, b.address[4]),
    startHeartbeat(g, b.address[4], ['10.1.0.1']),
  ];
  const allAnswered = () => Promise.all(heartbeats.map((each) => each.answered()));
  await allAnswered();

  await old.kill();
  const sent = async () => Number(await a.run('cat /sys/class/net/to-g/statistics/tx_packets'));
  const sentAtDeath = await sent();
  await until('traffic while no gateway runs', async () => (await sent()) > sentAtDeath + 5);
  await startGateway(g, config, { program: programOf() });
  await allAnswered();
  t.ok(await reaches(b, a.address[6]), 'the new gateway carries traffic, to a peer of the release');
  t.equal((await g.run('nft list tables')).match(/espgate_\d+/g).length, 1, 'one guard stands');
  t.match(await g.run('ip -details link show esp0'), /multi_queue/, 'on a new device');
  const frames = await wire.stop();
  t.equal(readableHeartbeats(frames), 0, `none of ${frames.length} frames is in clear`);

  const lifted = await capture(m, 'to-g');
  await g.run([...programOf(), 'down']);
  await until('a heartbeat in clear', () => readableHeartbeats(lifted.frames()) > 0);
  const state = await g.run('nft list tables; ip rule; ip -6 rule; ip link');
  t.notMatch(
    state,
    /espgate|esp0|45\d{7}/,
    'down removes all, and then the capture does show a leak',
  );
});
