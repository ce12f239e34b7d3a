// Both ends have certificates from `espgate cert`, whose CRL is published on M. The peer is strongSwan.
import t from 'tap';
import { Authority } from '#gateway/tools/ca/authority.js';
import { startGateway } from '../support/gateway.js';
import { ikeTunnel, NAMED } from '../support/ike.js';
import { createLine, reaches } from '../support/index.js';
import { connection, startStrongSwan } from '../support/strongswan.js';

const SERVE = `http.createServer((_, response) => response.end(fs.readFileSync(process.argv[1]))).listen(80, () => console.log('listening'))`;
const SCRAPE = `fetch('http://127.0.0.1:9464/metrics').then((answer) => answer.text()).then(console.log)`;
const HURRY = `
  import { CRL_LIMITS } from '${import.meta.resolve('#gateway/pki/crl-fetcher.js')}';
  Object.assign(CRL_LIMITS, { soonestMs: 300, latestMs: 300 });`;

const line = await createLine(t);
const { lab, a, b, g, m, p } = line;
const ca = new Authority(lab.file('pki'));
await ca.create({ key: 'p384', crlUrl: `http://${m.address[4]}/crl.pem` });
const own = ca.filesOf(await ca.issue({ name: 'g.example.org' }));
// With the hour that it is backdated, it is in the last quarter of its life.
const other = ca.filesOf(await ca.issue({ name: 'p.example.org', key: 'p256', days: 0.01 }));

const local = { ...NAMED.theirs.local, auth: 'pubkey', certs: other.certificate };
const remote = { ...NAMED.theirs.remote, auth: 'pubkey', revocation: 'strict' };
await startStrongSwan(p, {
  connections: { lab: connection(line, 'p', { local, remote }) },
  credentials: { x509ca: [ca.certificateFile], x509crl: [ca.crlFile], private: [other.key] },
});
const files = { cert: own.certificate, key: { file: own.key }, ca: ca.certificateFile };
const keys = { ...NAMED.ours, ...files, psk: undefined, crl_fetch: true, crl_strict: true };
const gateway = await startGateway(
  g,
  { metrics: '127.0.0.1:9464', tunnels: { lab: ikeTunnel(line, 'g', keys) } },
  { nodeOptions: ['--import', lab.file('hurry.mjs', HURRY)] },
);

t.test('the peer is refused until its CRL can be fetched', async (t) => {
  const { reason } = await gateway.until(({ reason_code: code }) => code === 'crl_missing');
  t.match(reason, /crl.pem gives no current CRL: .*ECONNREFUSED/);
  await m.spawn([process.execPath, '-e', SERVE, ca.crlFile]).waitFor(/listening/);
  await gateway.until('up');
  t.ok(await reaches(a, b.address[4]));
});

t.test("the peer's near expiry is in the log, the status and the metrics", async (t) => {
  const warning = /the peer's certificate "CN=p.example.org" expires on/;
  t.match(gateway.log, warning);
  t.match((await gateway.tunnel()).expiring, { length: 1, 0: { role: 'peer', warning } });
  t.match((await gateway.command('status')).stdout, warning);
  t.match(await g.run([process.execPath, '-e', SCRAPE]), /role="peer",subject="CN=p.example.org"/);
});

t.test('a CRL that is fetched later ends the tunnel', async (t) => {
  await ca.revoke(({ name }) => name === 'p.example.org');
  await gateway.until(({ reason_code: code }) => code === 'certificate_revoked');
  t.notOk(await reaches(a, b.address[4], { seconds: 1 }));
  t.equal((await gateway.stop()).code, 0);
});
