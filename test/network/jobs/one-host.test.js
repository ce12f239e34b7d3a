// docs/guides/jobs/one-host.md
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { SECRETS, translate } from '../support/ike.js';
import { capture, createLab, startGateway } from '../support/index.js';
import { createNodes, writeSecrets } from '../support/site.js';
import { startStrongSwan } from '../support/strongswan.js';
import { connect, serve } from '../support/talk.js';

const fileUnder = (heading) => docExamples('docs/guides/jobs/one-host.md', { heading })[0].code;

/** Our machine G, a router M that is also a third host, and the peer P. */
async function createNetwork(t) {
  const lab = await createLab(t);
  const { g, m, p } = await createNodes(lab, { hosts: ['g', 'p'], routers: ['m'] });
  await lab.link([g, '192.0.2.1/24'], [m, '192.0.2.254/24']);
  await lab.link([p, '203.0.113.7/24'], [m, '203.0.113.254/24']);
  await Promise.all([
    g.ip('route add default via 192.0.2.254'),
    p.ip('route add default via 203.0.113.254'),
    ...[m, p].map((node) => serve(node, 5432)),
  ]);
  writeSecrets(lab, 'partner.psk', 'server.psk');
  return { g, m, p, wire: await capture(m, 'to-g') };
}

async function protectsOnlyThat(t, { g, wire }) {
  t.equal(
    await connect(g, '203.0.113.254', 5432)(),
    g.address[4],
    'another host is reached as ever',
  );
  await wire.stop();
  t.not((await wire.lines('tcp and host 203.0.113.254')).length, 0, 'in clear');
  t.same(await wire.lines('tcp and not host 203.0.113.254'), [], 'and only that one');
  t.equal(await g.run('cat /proc/sys/net/ipv4/ip_forward'), '0\n');
}

t.jobs = 2;

t.test("behind a partner's gateway, from behind NAT", async (t) => {
  const network = await createNetwork(t);
  const { g, p } = network;
  await Promise.all([
    translate(network, 'g', '203.0.113.254'),
    p.ip('address add 10.50.2.7/32 dev lo'),
  ]);
  const client = {
    version: 2,
    local: { auth: 'psk', id: '203.0.113.7' },
    remote: { auth: 'psk', id: 'client.example.com' },
    children: { database: { local_ts: '10.50.2.7[tcp/5432]', remote_ts: '10.200.0.5' } },
  };
  await startStrongSwan(p, { connections: { client }, secrets: SECRETS });
  const gateway = await startGateway(g, fileUnder("Behind a partner's gateway"));
  await gateway.until('up', 'partner');
  t.equal(
    await connect(g, '10.50.2.7', 5432)(),
    '10.200.0.5',
    'the database sees the assigned address',
  );
  await protectsOnlyThat(t, network);
});

t.test('the host itself', async (t) => {
  const network = await createNetwork(t);
  const { g, p } = network;
  const file = fileUnder('The host itself');
  const gateways = await Promise.all([
    startGateway(g, file),
    startGateway(p, file.replace(p.address[4], g.address[4])),
  ]);
  for (const gateway of gateways) await gateway.until('up', 'server');
  t.equal(await connect(g, p.address[4], 5432)(), g.address[4]);
  await protectsOnlyThat(t, network);
});
