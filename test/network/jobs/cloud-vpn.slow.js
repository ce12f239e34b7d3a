// docs/guides/jobs/cloud-vpn.md. Each end of the cloud is a strongSwan with BIRD.
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { readableHeartbeats, startHeartbeat } from '../support/heartbeat.js';
import { dropAt, OWN_ROUTES, SECRETS, translate } from '../support/ike.js';
import {
  capture,
  createLab,
  espgate,
  reaches,
  startGateway,
  transfer,
  until,
} from '../support/index.js';
import { createNodes, createSwitch, nextHops, spawnBird, writeSecrets } from '../support/site.js';
import { startStrongSwan } from '../support/strongswan.js';

const [gatewayFile, birdFile] = docExamples('docs/guides/jobs/cloud-vpn.md').map(
  ({ code }) => code,
);
const PUBLIC_ADDRESS = '198.51.100.9';
const CLOUD = '172.31.0.0/16';
/** Both ends answer to it, in the place of a network behind them. */
const SERVER = '172.31.0.10';

const lab = await createLab(t);
const { host, g, m, cloud1, cloud2 } = await createNodes(lab, {
  hosts: ['host', 'g', 'cloud1', 'cloud2'],
  routers: ['m'],
});
await lab.link([g, '192.168.1.2/24'], [m, '192.168.1.1/24']);
await Promise.all([
  lab.link([host, '10.1.0.2/24'], [g, '10.1.0.1/24']),
  createSwitch(
    lab,
    'internet',
    [m, 'eth0', '203.0.113.254/24'],
    [cloud1, 'eth0', '203.0.113.101/24'],
    [cloud2, 'eth0', '203.0.113.102/24'],
  ),
]);
await Promise.all([
  host.ip('route add default via 10.1.0.1'),
  g.ip('route add default via 192.168.1.1'),
  translate({ m, g }, 'g', `${PUBLIC_ADDRESS}:20000-29999`),
]);
writeSecrets(lab, 'cloud1.psk', 'cloud2.psk');

/** The lower `preference` wins. It also announces a default route, which the site must not take. */
function cloudBirdFile(inside, preference) {
  return `
    router id ${inside}.1;
    protocol device {}
    protocol kernel { ipv4 { export where source = RTS_BGP; }; }
    protocol static { ipv4; route ${CLOUD} unreachable; route 0.0.0.0/0 unreachable; }
    protocol bgp {
      local as 64512; neighbor ${inside}.2 as 65000; passive; hold time 4; error wait time 1, 1;
      ipv4 { import all; export filter { bgp_med = ${preference}; accept; }; };
    }`;
}

async function startCloudEnd(node, inside, preference) {
  await node.ip(`route add ${PUBLIC_ADDRESS} via 203.0.113.254`, `address add ${SERVER}/32 dev lo`);
  const site = {
    ...{ version: 2, remote_addrs: PUBLIC_ADDRESS, proposals: 'aes256gcm16-prfsha384-ecp384' },
    local: { auth: 'psk', id: node.address[4] },
    remote: { auth: 'psk', id: PUBLIC_ADDRESS },
    children: {
      site: { local_ts: '0.0.0.0/0', remote_ts: '0.0.0.0/0', esp_proposals: 'aes256gcm16-ecp384' },
    },
  };
  const configuration = { connections: { site }, secrets: SECRETS };
  const strongSwan = await startStrongSwan(node, configuration, { settings: OWN_ROUTES });
  await node.ip(`address add ${inside}.1/30 dev ipsec0`);
  spawnBird(node, lab.file('bird.conf', cloudBirdFile(inside, preference)));
  return strongSwan;
}

const untilRoutedVia = (...hops) =>
  until(`a route via [${hops}]`, async () => `${await nextHops(g, CLOUD)}` === `${hops}`, {
    intervalMs: 100,
  });

const wire = await capture(m, 'to-g', { snapLength: 256 });
const [first, second] = await Promise.all([
  startCloudEnd(cloud1, '169.254.10', 100),
  startCloudEnd(cloud2, '169.254.11', 200),
]);
const gateway = await startGateway(g, gatewayFile);
spawnBird(g, lab.file('bird.conf', birdFile));
const heartbeat = startHeartbeat(host, SERVER);

t.test('both tunnels come up, and BGP crosses each', async (t) => {
  for (const node of [cloud1, cloud2]) {
    await until(
      'the site to be announced',
      async () => (await nextHops(node, '10.1.0.0/24')).length,
    );
    t.match(await gateway.tunnel(node.name), { state: 'up', children: [{ encap: 'udp' }] });
  }
  await untilRoutedVia('169.254.10.1');
  await heartbeat.answered();
  const { sent, received } = await transfer(host, cloud1, SERVER, { bytes: 200_000 });
  t.same(received, sent);
  t.ok(await reaches(g, SERVER, { args: ['-I', '10.1.0.1'] }), 'the gateway reaches it too');
  t.notMatch(await g.run('ip route show proto bird'), 'default', 'only guarded routes are taken');
});

t.test('the cloud closes a tunnel for maintenance', async (t) => {
  await dropAt(m, 'ip daddr 203.0.113.101 udp dport 500');
  await heartbeat.outageMs(() => first.terminate({ ike: 'site' }));
  t.same(await nextHops(g, CLOUD), ['169.254.11.1'], 'the other takes over');
  t.match(await g.run('ip link show cloud1'), 'NO-CARRIER');
  await dropAt(m);
  await t.resolves(untilRoutedVia('169.254.10.1'), 'and hands back afterwards');
});

t.test('one end goes silent', async (t) => {
  await heartbeat.outageMs(() => first.kill());
  t.same(await nextHops(g, CLOUD), ['169.254.11.1']);
});

t.test('with both down, nothing goes in clear', async (t) => {
  await second.stop();
  await untilRoutedVia();
  t.notOk(await reaches(host, SERVER, { seconds: 1 }));
  t.equal(readableHeartbeats(await wire.stop()), 0);

  const unguarded = await capture(m, 'to-g');
  await g.run(espgate('down'));
  await until('a leak, which shows that one would be seen', () =>
    readableHeartbeats(unguarded.frames()),
  );
});
