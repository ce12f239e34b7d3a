// docs/guides/jobs/hub.md: North has a public address, and South is behind NAT.
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { readableHeartbeats, startHeartbeat } from '../support/heartbeat.js';
import { translate } from '../support/ike.js';
import {
  capture,
  createLab,
  ping,
  reaches,
  startGateway,
  transfer,
  until,
} from '../support/index.js';
import { createNodes } from '../support/site.js';

/** Well short of the 40 s after which liveness checks would have mended the tunnel anyway. */
const PROMPTLY_MS = 15_000;
const [certificates, hubFile, catchAll, northFile] = docExamples('docs/guides/jobs/hub.md').map(
  ({ code }) => code,
);
const southFile = northFile.replaceAll('north', 'south').replace('10.1.0.0', '10.2.0.0');

const lab = await createLab(t);
const { hub, north, south, isp, server, a, b } = await createNodes(lab, {
  hosts: ['hub', 'north', 'south', 'server', 'a', 'b'],
  routers: ['isp'],
});
async function addSite(gateway, outside, host, inside) {
  await lab.link([gateway, `${outside}.7/24`], [isp, `${outside}.254/24`]);
  await lab.link([gateway, `${inside}.1/24`], [host, `${inside}.2/24`]);
  await gateway.ip(`route add default via ${outside}.254`);
  await host.ip(`route add default via ${inside}.1`);
}
const translateSouth = (to) => translate({ m: isp, south }, 'south', to);
await Promise.all([
  addSite(hub, '203.0.113', server, '10.0.0'),
  addSite(north, '192.0.2', a, '10.1.0'),
  addSite(south, '192.168.1', b, '10.2.0'),
  hub.run(`set -e\n${certificates}`, { cwd: lab.dir }),
]);
await Promise.all([translateSouth('198.51.100.1'), hub.run(catchAll)]);

const wire = await capture(isp, 'any', { snapLength: 256 });
const hubGateway = await startGateway(hub, hubFile);
const [northGateway] = await Promise.all([
  startGateway(north, northFile),
  startGateway(south, southFile),
]);
// Until then, the hub would count a heartbeat for North as a drop.
await hubGateway.until('up', 'north');
const redirects = await capture(hub, 'esp0', { filter: 'icmp[icmptype] == icmp-redirect' });
const heartbeat = startHeartbeat(b, a.address[4]);

t.test('no gateway can issue certificates', async (t) => {
  const command = 'openssl x509 -noout -ext basicConstraints -in north.pem';
  t.same((await hub.run(command, { cwd: lab.dir })).match(/CA:\w+/g), ['CA:FALSE']);
});

t.test('branches reach the hub and each other', async (t) => {
  await heartbeat.answered();
  for (const host of [a, b]) t.ok(await reaches(host, server.address[4]));
  t.ok(await reaches(a, '10.1.0.1'), 'their own network stays local');
  const { sent, received } = await transfer(a, b, b.address[4], { bytes: 200_000 });
  t.same(received, sent);
  t.same(await hubGateway.drops(), {});
  t.equal((await redirects.stop()).length, 0, 'the hub sends no redirect');
});

t.test('traffic to an unused address ends at the hub', async (t) => {
  const arrivals = await capture(hub, 'esp0', { filter: 'dst host 10.77.0.1' });
  await ping(a, '10.77.0.1', { seconds: 1 });
  await until('its arrival', () => arrivals.frames().length);
  await heartbeat.answered();
  t.same(await wire.lines('net 10.0.0.0/8'), []);
});

async function follows(t, name, address, change) {
  const outageMs = await heartbeat.outageMs(change);
  t.ok(outageMs < PROMPTLY_MS, `traffic is back after ${outageMs} ms`);
  const { remote, children } = await hubGateway.tunnel(name);
  t.same([remote, children.length], [address, 1], 'the hub knows only the new address');
}

const renumber = (address) =>
  north.ip(`address add ${address}/24 dev to-isp`, 'route replace default via 192.0.2.254');

t.test("a branch's address is replaced", (t) =>
  follows(t, 'north', '192.0.2.8', async () => {
    await north.ip('address flush dev to-isp');
    await renumber('192.0.2.8');
  }),
);

t.test('a branch has no address for a while, and then another', (t) =>
  follows(t, 'north', '192.0.2.9', async () => {
    const logged = northGateway.log.length;
    await north.ip('address flush dev to-isp');
    const hasNoticed = () => northGateway.log.includes('there is no route', logged);
    await northGateway.process.until('missing its route', hasNoticed);
    await renumber('192.0.2.9');
  }),
);

t.test("the address of a branch's NAT changes", (t) =>
  follows(t, 'south', '198.51.100.2', () => translateSouth('198.51.100.2')),
);

t.test('nothing went in clear', async (t) => {
  t.equal(readableHeartbeats(await wire.stop()), 0);
  t.not(
    (await wire.lines('udp port 4500 and udp[8:4] != 0')).length,
    0,
    'the capture saw the tunnels',
  );
});
