// docs/guides/jobs/same-addresses.md
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { SECRETS } from '../support/ike.js';
import {
  capture,
  createLab,
  ONCE,
  ping,
  reaches,
  startGateway,
  transfer,
} from '../support/index.js';
import { createNodes, writeSecrets } from '../support/site.js';
import { startStrongSwan } from '../support/strongswan.js';
import { connect, serve } from '../support/talk.js';

const [{ code: FILE }] = docExamples('docs/guides/jobs/same-addresses.md');
const PARTNERS = {
  acme: { outer: '203.0.113', host: 7, seen: '10.202.0' },
  bolt: { outer: '198.51.100', host: 9, seen: '10.203.0' },
};

/** Each site has the host 10.1.0.5 behind its gateway, 10.1.0.1. */
async function addSite(lab, m, name, outer, host) {
  const [gateway, inside] = Object.values(
    await createNodes(lab, { hosts: [`${name}-in`], routers: [name] }),
  ).reverse();
  await lab.link([gateway, `${outer}.${host}/24`], [m, `${outer}.254/24`]);
  await lab.link([inside, '10.1.0.5/24'], [gateway, '10.1.0.1/24']);
  await Promise.all([
    gateway.ip(`route add default via ${outer}.254`),
    inside.ip('route add default via 10.1.0.1'),
    serve(inside, 80),
  ]);
  return { gateway, inside };
}

const lab = await createLab(t);
const m = await lab.node('m', { forwarding: true });
const ours = await addSite(lab, m, 'g', '192.0.2', 1);
const sites = {};
for (const [name, { outer, host }] of Object.entries(PARTNERS)) {
  const site = (sites[name] = await addSite(lab, m, name, outer, host));
  const children = { lab: { local_ts: '10.1.0.0/24', remote_ts: '10.201.0.0/24' } };
  const [local, remote] = [{ auth: 'psk', id: `${outer}.${host}` }, { auth: 'psk' }];
  const connections = { lab: { version: 2, local, remote, children } };
  await startStrongSwan(site.gateway, { connections, secrets: SECRETS });
}
writeSecrets(lab, 'acme.psk', 'bolt.psk');
const wire = await capture(m, 'to-g');
// The first packet then has to name the subnets to IKE.
const gateway = await startGateway(
  ours.gateway,
  FILE.replace('  bolt:\n', '$&    start: on-demand\n'),
);

for (const [name, { seen }] of Object.entries(PARTNERS)) {
  t.test(name, async (t) => {
    const { inside, gateway: router } = sites[name];
    const target = `${seen}.5`;
    t.ok(await reaches(ours.inside, target, ONCE));
    t.ok(await reaches(ours.inside, target, { size: 3000 }), 'in fragments');
    t.equal(await connect(ours.inside, target, 80)(), '10.201.0.5');
    t.equal(await connect(inside, '10.201.0.5', 80)(), target);
    const { sent, received } = await transfer(ours.inside, inside, target, {
      listenOn: '10.1.0.5',
    });
    t.same(received, sent);

    const expired = await ping(ours.inside, target, { seconds: 1, args: ['-t', 2] });
    t.match(expired.output, `From ${seen}.1 icmp_seq=1 Time to live exceeded`);
    await router.ip(`link set to-${inside.name} mtu 1000`);
    await ping(ours.inside, target, { seconds: 1, size: 1200, args: ['-M', 'do'] });
    t.match(await ours.inside.run(['ip', 'route', 'get', target]), 'mtu 1000');

    const { stdout } = await gateway.command('explain', '10.1.0.5', target);
    t.match(stdout, 'the peer sees it go from 10.201.0.5 to 10.1.0.5');
    t.match((await gateway.tunnel(name)).children, [{ remote_subnets: ['10.1.0.0/24'] }]);
  });
}

t.test('nothing is dropped, warned of, or sent in clear, even after a crash', async (t) => {
  t.same(await gateway.drops(), {});
  t.notMatch(gateway.log, /warn/i);
  await gateway.kill();
  t.notOk(await reaches(ours.inside, '10.202.0.5', { seconds: 1 }));
  await wire.stop();
  t.same(await wire.lines('ip and net 10.0.0.0/8'), []);
});
