// The routes of a route-based tunnel are guarded as a policy's subnets are.
import t from 'tap';
import { sendDatagram } from './support/host.js';
import { PSK } from './support/ike.js';
import { capture, createLine, reaches, startGateway } from './support/index.js';

t.jobs = 2;

/** Leaves G with the guard of such a tunnel, and with neither a gateway nor its device. */
async function loseDevice({ g, p }, keys) {
  const lab = { remote: p.address[4], psk: PSK, interface: { name: 'cloud1', ...keys } };
  await (await startGateway(g, { tunnels: { lab } })).kill();
  await g.ip('link delete cloud1');
}

/** How many datagrams between A and B cross G in clear, of one each way in each family. */
async function countCleartext({ a, m, b }) {
  const [out, into] = await Promise.all([
    capture(m, 'to-g', { filter: 'udp port 9' }),
    capture(a, 'to-g', { filter: 'udp port 10' }),
  ]);
  for (const family of [4, 6]) {
    await sendDatagram(a, b.address[family], 9);
    await sendDatagram(b, a.address[family], 10);
  }
  return { out: (await out.stop()).length, in: (await into.stop()).length };
}

t.test('routes are guarded both ways, unless the tunnel says "guard: none"', async (t) => {
  const line = await createLine(t);
  const routes = ['10.2.0.0/24', 'fd00:2::/64'];
  await line.m.ip(
    `route replace 10.1.0.0/24 via ${line.g.address[4]}`,
    `route replace fd00:1::/64 via ${line.g.address[6]}`,
  );
  await Promise.all(
    [4, 6].flatMap((family) => [
      reaches(line.b, line.m.address[family], { seconds: 1 }),
      reaches(line.g, line.a.address[family]),
      reaches(line.g, line.m.address[family]),
    ]),
  );
  await loseDevice(line, { routes, guard: 'none' });
  t.same(await countCleartext(line), { out: 2, in: 2 });
  await loseDevice(line, { routes, guard: '172.31.0.0/16' });
  t.same(await countCleartext(line), { out: 0, in: 0 });
});

t.test('a route for everything leaves the host its own links', async (t) => {
  const line = await createLine(t);
  const { a, g } = line;
  await loseDevice(line, { routes: ['0.0.0.0/0', '::/0'] });
  for (const family of [4, 6]) t.ok(await reaches(g, a.address[family]));
  const [{ addr_info }] = JSON.parse(await a.run('ip -json address show dev to-g'));
  t.ok(await reaches(g, `${addr_info.find(({ scope }) => scope === 'link').local}%to-a`));
  t.equal((await countCleartext(line)).out, 0);
});
