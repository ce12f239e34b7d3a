import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { ask } from '#gateway/daemon/control/client.js';
import { espFilter, LINK_CHATTER } from './support/esp-wire.js';
import {
  capture,
  createLine,
  espgate,
  reaches,
  segmentOnWire,
  startTunnel,
  until,
} from './support/index.js';

const NUMBERED = fileURLToPath(new URL('support/programs/in-order.js', import.meta.url));
/** What `iperf3 --repeating-payload` sends, too. */
const MARKER = '01234567890123456789';
const WIRE = { encap: 'udp', outer: 4 };
const HARDWARE = [...(process.arch === 'x64' ? ['ipsec-mb'] : []), 'openssl', 'workers'];
const REQUESTS_PER_STEP = 500;

const askCrypto = ({ node, socket }, verb, name) =>
  ask(node.path(socket), { command: `crypto-${verb}`, name });

/** Slow enough for `software`, and with a window that no queue on the way overflows with. */
async function startTraffic({ a, b }) {
  const address = b.address[4];
  const server = b.spawn(['iperf3', '--server', '--one-off', '--forceflush']);
  const receiver = b.spawn([process.execPath, NUMBERED, 'receive', address]);
  await Promise.all([server.waitFor(/Server listening/), receiver.waitFor(/listening/)]);
  const limits = ['--time', 100, '--bitrate', '20M', '--window', '64K'];
  const iperf3 = a.spawn(['iperf3', '--client', address, '--repeating-payload', ...limits]);
  await server.waitFor(/connected to/);
  return {
    iperf3,
    receiver,
    sender: a.spawn([process.execPath, NUMBERED, 'send', address, MARKER]),
  };
}

/** Makes the change on both gateways, and waits until one of `workers` has done real work. */
async function change(gateways, verb, name, workers) {
  const total = (list) =>
    list
      .filter((each) => workers.includes(each.name))
      .reduce((sum, { requests }) => sum + requests, 0);
  await Promise.all(
    Object.values(gateways).map(async (gateway) => {
      const before = total(await askCrypto(gateway, verb, name));
      const hasWorked = async () =>
        total(await askCrypto(gateway, 'list')) > before + REQUESTS_PER_STEP;
      await until(`work on ${workers} after ${verb} ${name}`, hasWorked, { intervalMs: 50 });
    }),
  );
}

t.test('detaching and attaching each producer under load harms no packet', async (t) => {
  const line = await createLine(t);
  const settings = { crypto: { workers: 1 } };
  const gateways = await startTunnel(line, { ...WIRE, inner: [4], replay_window: 1024, settings });
  t.ok(await reaches(line.a, line.b.address[4]));
  await Promise.all([line.g, line.p].map((node) => segmentOnWire(node, 'to-m')));
  const wire = await capture(line.m, 'to-g', { snapLength: 400 });
  const { iperf3, sender, receiver } = await startTraffic(line);
  const driver = async () => (await gateways.g.status()).tunnels[0].children[0].driver;

  // While software is attached it takes the small batches from workers, so it sits that step out.
  const order = [...HARDWARE, 'software'];
  for (const [index, name] of HARDWARE.entries()) {
    const next = order[index + 1];
    if (next === 'workers') await change(gateways, 'detach', 'software', [name]);
    if (next === 'software') await change(gateways, 'attach', 'software', [name, next]);
    await change(gateways, 'detach', name, [next]);
    t.equal(await driver(), next);
  }
  const refused = await line.g.attempt(espgate('crypto', 'detach', 'software'));
  t.match(refused.stderr, /software is the only producer of aes-gcm/);
  for (const name of HARDWARE.toReversed()) await change(gateways, 'attach', name, order);
  t.match(await driver(), /^(ipsec-mb|openssl)$/);
  t.match(
    await line.g.run(espgate('crypto', 'list')),
    /^software +software +0 +[1-9]\d+ +attached$/m,
  );

  t.ok(iperf3.running, 'iperf3 ran throughout');
  await sender.stop();
  const { count, faults } = JSON.parse(await receiver.succeeded());
  t.ok(count > 100, `${count} numbered packets`);
  t.same(faults, [], 'none is lost, repeated or out of order');
  t.same([await gateways.g.drops(), await gateways.p.drops()], [{}, {}]);
  t.ok((await wire.stop()).length > count);
  t.notOk(readFileSync(wire.file).includes(MARKER), 'no plaintext is on the wire');
  t.same(await wire.lines(`not ${espFilter(WIRE)} and not ${LINK_CHATTER}`), []);
});
