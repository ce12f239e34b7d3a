// The manual's two tunnels, to two strongSwans that have the same network behind them.
import t from 'tap';
import { parse } from 'yaml';
import { docExamples } from '../../support/doc-examples.js';
import { SECRETS } from '../support/ike.js';
import { capture, createLab, reaches, startGateway } from '../support/index.js';
import { linkNearSide } from '../support/line.js';
import { writeSecrets } from '../support/site.js';
import { connection, startStrongSwan } from '../support/strongswan.js';

const FAR_HOST = '10.2.0.1';
const { code } = docExamples('docs/guides/high-availability.md', { language: 'yaml' }).find((one) =>
  one.code.includes('backup_for'),
);

t.test('traffic fails over and returns, and is never in clear', async (t) => {
  const lab = await createLab(t);
  const [a, g, m] = await Promise.all(
    ['a', 'g', 'm'].map((name) => lab.node(name, { forwarding: name !== 'a' })),
  );
  await linkNearSide({ lab, a, g, m });
  const config = parse(code);
  config.defaults.liveness = { interval: '1s', timeout: '4s' };
  const startPeer = (p) =>
    startStrongSwan(p, { connections: { lab: connection({ g, p }, 'p') }, secrets: SECRETS });
  const nodes = {};
  for (const [name, { remote }] of Object.entries(config.tunnels)) {
    const p = (nodes[name] = await lab.node(name));
    await lab.link([p, `${remote}/32`], [m, '203.0.113.254/32']);
    await m.ip(`route add ${remote} dev to-${name}`);
    await p.ip(
      'route add default via 203.0.113.254 dev to-m onlink',
      `address add ${FAR_HOST} dev lo`,
    );
  }
  const spare = await startPeer(nodes.spare);
  writeSecrets(lab, 'main.psk', 'spare.psk');
  const gateway = await startGateway(g, config);
  const wire = await capture(m, 'to-g', { filter: 'net 10.0.0.0/8' });
  const carries = async (name, when) => {
    const before = await gateway.tunnel(name);
    t.ok(await reaches(a, FAR_HOST, { seconds: 30 }), when);
    t.ok((await gateway.tunnel(name)).packets_in > before.packets_in, `through ${name}`);
  };

  await carries('spare', 'the first peer is away from the start');
  t.match((await gateway.command('explain', '10.1.0.2', FAR_HOST)).stdout, /^protected: .* spare/);
  const main = await startPeer(nodes.main);
  await gateway.ask('restart', 'main');
  await gateway.until('up', 'main');
  await carries('main', 'it arrives');
  const { packets_in: before } = await gateway.tunnel('spare');
  await nodes.spare.attempt(`ping -c1 -w1 -I ${FAR_HOST} 10.1.0.2`);
  t.equal((await gateway.tunnel('spare')).packets_in, before + 1, 'the backup still receives');

  await m.ip('route replace blackhole 203.0.113.7');
  await carries('spare', 'it falls silent');
  await m.ip('route replace 203.0.113.7 dev to-main');
  await gateway.until('up', 'main');
  await carries('main', 'it is back, with no command');
  await main.stop();
  await carries('spare', 'it says goodbye');
  await spare.stop();
  t.notOk(await reaches(a, FAR_HOST, { seconds: 1 }));
  t.same(await wire.stop(), []);
  t.notOk((await gateway.drops()).policy_mismatch);
});
