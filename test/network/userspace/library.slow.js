// espgate/tunnel against strongSwan, a gateway from variables alone, and the demo without namespaces.
import { join } from 'node:path';
import t from 'tap';
import { docExamples } from '../../support/doc-examples.js';
import { PSK } from '../support/ike.js';
import { espgate } from '../support/index.js';
import { connection, PLUGINS } from '../support/strongswan.js';
import { asUser, createSite, FAR, serveHttps } from './site.js';

const PROGRAM = join(import.meta.dirname, 'program.js');

t.setTimeout(0);
const site = await createSite(t, {}, { plugins: `${PLUGINS} attr eap-identity eap-mschapv2` });
const { lab, g, p, b, peer } = site;
const node = (args, options) =>
  g.spawn([...asUser('nobody'), process.execPath, ...args], { env: { PSK }, ...options });
const scenario = async (...args) => JSON.parse(await node([PROGRAM, ...args]).succeeded());

t.test("the README's program", async (t) => {
  const [{ code }] = docExamples('README.md', { heading: 'Without privileges' });
  const output = await node(['--input-type=module', '-e', code]).succeeded();
  t.match(JSON.parse(output), { from: '10.1.0.5' });
  t.same(await peer.sas(), [], 'the peer was told');
});

t.test('HTTPS', async (t) => {
  t.equal(await scenario('https', await serveHttps(site)), 'hello 10.1.0.5');
});

t.test('an HTTP server takes its connections', async (t) => {
  const server = node([PROGRAM, 'listen'], { interactive: true });
  await server.waitFor(/listening/);
  const page = await b.run(['curl', '-sS', '--noproxy', '*', '--http1.0', 'http://10.1.0.5/']);
  t.ok(page === `${FAR[4]} ${'x'.repeat(3e6)}`, 'the whole answer outlasts the close');
  server.stdin.end();
  await server.succeeded();
});

t.test('closing leaves nothing', async (t) => {
  const { codes, before, after } = await scenario('leftovers');
  t.same(codes, ['closed', 'ENETDOWN', 'ENETDOWN']);
  t.same(after, before);
  t.same(after.handles, []);
});

t.test('each failure has its code', async (t) => {
  t.match(await scenario('failures'), {
    refusal: /the tunnel main is down: .*(key|secret|psk).*ENETDOWN/i,
    silence: /the tunnel main is connecting/,
    codes: ['ECONNREFUSED', 'ENETUNREACH', 'ENETUNREACH', 'ENETUNREACH', 'EINVAL', 'EINVAL'],
  });
});

t.test(
  'from variables alone: a password, a virtual IP, and the DNS server that comes with it',
  async (t) => {
    const remote = { auth: 'eap-mschapv2', eap_id: '%any' };
    const keys = { remote, pools: 'staff', child: { remote_ts: 'dynamic' } };
    await peer.load({
      connections: { lab: connection(site, 'p', keys) },
      pools: { staff: { addrs: '10.99.0.7/32', dns: FAR[4] } },
      secrets: { ike: { secret: PSK }, eap: { id: 'ci', secret: 'a password' } },
    });
    const names = lab.file('names.json', JSON.stringify({ 'web.test': FAR[4] }));
    const nameServer = join(import.meta.dirname, '../support/programs/name-server.py');
    await b.spawn(['python3', nameServer, FAR[4], names]).waitFor(/ready/);
    const env = {
      ...{
        TMPDIR: '/run',
        ESPGATE_STACK: 'userspace',
        ESPGATE_REMOTE: p.address[4],
        ESPGATE_PSK: PSK,
      },
      ...{
        ESPGATE_LOGIN_USER: 'ci',
        ESPGATE_LOGIN_PASSWORD: 'a password',
        ESPGATE_VIRTUAL_IP: 'true',
      },
      ...{
        ESPGATE_FORWARD: '127.0.0.1:8001=web.test:8000',
        ESPGATE_EXPOSE: '0.0.0.0:80=127.0.0.1:9464',
      },
      ESPGATE_METRICS: '127.0.0.1:9464',
    };
    const command = (...args) => g.spawn([...asUser('nobody'), ...espgate(...args)], { env });
    const gateway = command('run');
    await gateway.waitFor(/running/);
    t.equal(await command('wait', 'main').succeeded(), 'main is up\n', 'commands find its socket');
    const curl = (from, url) => from.run(['curl', '-sS', '--noproxy', '*', url]);
    t.match(JSON.parse(await curl(g, 'http://127.0.0.1:8001/')), { from: '10.99.0.7' });
    t.match(await curl(b, 'http://10.99.0.7/metrics'), 'espgate_build_info');
    t.match(await gateway.stop(), { code: 0 });
    t.notMatch(gateway.stderr, /guard|a password/);
  },
);

t.test('the demo falls back to this mode', async (t) => {
  const output = await node(['scripts/demo/main.js']).succeeded();
  t.match(output, /stack: userspace.*^Tunnel +up.*^Data +20 MB.*^Closed /ms);
});
