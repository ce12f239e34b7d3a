// docs/guides/jobs/full-tunnel.md, with a TCP connection on port 22 in the place of SSH.
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { readableHeartbeats, startHeartbeat } from '../support/heartbeat.js';
import { capture, createLab, reaches, startGateway } from '../support/index.js';
import { createNodes, writeSecrets } from '../support/site.js';
import { connect, serve } from '../support/talk.js';

const [machineFile, exitFile, masquerade] = docExamples('docs/guides/jobs/full-tunnel.md').map(
  ({ code }) => code,
);

const lab = await createLab(t);
const { machine, exit, admin, isp } = await createNodes(lab, {
  hosts: ['machine', 'exit', 'admin'],
  routers: ['isp'],
});
await Promise.all([
  lab.link(
    [machine, '192.0.2.1/24', '2001:db8:1::1/64'],
    [isp, '192.0.2.254/24', '2001:db8:1::fe/64'],
  ),
  lab.link(
    [admin, '198.51.100.2/24', '2001:db8:2::2/64'],
    [isp, '198.51.100.254/24', '2001:db8:2::fe/64'],
  ),
  lab.link([exit, '203.0.113.7/24'], [isp, '203.0.113.254/24']),
]);
await Promise.all([
  machine.ip('route add default via 192.0.2.254', 'route add default via 2001:db8:1::fe'),
  admin.ip('route add default via 198.51.100.254', 'route add default via 2001:db8:2::fe'),
  exit.ip('route add default via 203.0.113.254'),
  exit.run(`set -e\n${masquerade}`),
  serve(machine, 22),
  serve(admin, 22),
]);
writeSecrets(lab, 'exit.psk');

const logIn = () => [4, 6].map((version) => connect(admin, machine.address[version], 22));
const sessions = logIn();
async function sshWorks(t) {
  const seenAs = (connections) => Promise.all(connections.map((say) => say()));
  const expected = [admin.address[4], admin.address[6]];
  t.same(await seenAs(sessions), expected, 'the open sessions answer');
  t.same(await seenAs(logIn()), expected, 'and so do new ones');
}

let gateway, wire;

t.test('before the start', sshWorks);

t.test('while the exit is silent', async (t) => {
  gateway = await startGateway(machine, machineFile);
  wire = await capture(isp, 'to-machine');
  await sshWorks(t);
});

t.test('with the tunnel up', async (t) => {
  const heartbeat = startHeartbeat(machine, admin.address[4]);
  await startGateway(exit, exitFile);
  await heartbeat.answered();
  await sshWorks(t);
  t.equal(
    await connect(machine, admin.address[4], 22)(),
    exit.address[4],
    'our own SSH takes the exit',
  );
  t.notMatch(gateway.log, /IPv6|forward/, 'no warning of a leak, and no forwarding');
});

t.test('after the gateway is killed', async (t) => {
  await gateway.kill();
  await sshWorks(t);
  const answers = [4, 6].map((version) => reaches(machine, admin.address[version], { seconds: 1 }));
  t.same(await Promise.all(answers), [false, false], 'all else is cut off');
  t.equal(readableHeartbeats(await wire.stop()), 0);
  t.same(await wire.lines('host 2001:db8:2::2 and not tcp port 22'), []);
  t.not(
    (await wire.lines('udp port 4500 and udp[8:4] != 0')).length,
    0,
    'the capture saw the tunnel',
  );
});
