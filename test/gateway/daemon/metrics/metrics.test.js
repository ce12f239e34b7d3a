import { statSync } from 'node:fs';
import t from 'tap';
import { ikeTunnel } from '../../../network/support/ike.js';
import {
  createLine,
  ping,
  spawnGateway,
  startGateway,
  until,
} from '../../../network/support/index.js';
import { Pki } from '../../../support/certificates.js';
import { get, METRICS, samplesOf } from '../../support.js';

const line = await createLine(t);
const { lab, a, g, p, b } = line;
const ca = new Pki(lab.file('pki')).authority('root');
const own = ca.issue('own', { subject: '/CN=say "hi"', days: [-1, 10] });
const waiting = (index) => ({
  ...{ remote: 'any', remote_id: `b${index}.example.org`, ca: ca.certFile },
  ...{ cert: own.certFile, key: { file: own.keyFile } },
  ...{ local_subnets: ['10.1.0.0/24'], remote_subnets: [`10.9.${index}.0/24`] },
});
const tunnels = { lab: ikeTunnel(line, 'g'), b1: waiting(1), b2: waiting(2) };
// With a choice of hardware, a measurement would decide which producer has done the work.
const settings = { metrics: METRICS, crypto: { drivers: ['openssl', 'software'] } };
const gateway = await startGateway(g, { ...settings, tunnels });
const scrape = async () => samplesOf((await get(g, '/metrics')).body);

t.test('health and readiness do not depend on a peer, unless a tunnel is named', async (t) => {
  t.same(await get(g, '/healthz'), { status: 200, body: 'ok\n' });
  t.same(await get(g, '/readyz'), { status: 200, body: 'ok\n' });
  t.match(await get(g, '/readyz?tunnel=lab'), { status: 503, body: /^lab is / });
  t.match(await get(g, '/readyz?tunnel=lob'), { status: 404 });
  t.equal((await scrape())['espgate_tunnel_up{tunnel="lab"}'], 0);

  await startGateway(p, { tunnels: { lab: ikeTunnel(line, 'p', { start: 'wait' }) } });
  await gateway.ask('restart', 'lab');
  await gateway.until('up');
  t.match(await get(g, '/readyz?tunnel=lab'), { status: 200 });
  t.match(await get(g, '/readyz?tunnel=lab&tunnel=b1'), { status: 503, body: /^b1 is waiting/ });
});

t.test('counters go on across a rekey and a restart', async (t) => {
  const installs = 'espgate_tunnel_child_sas_installed_total{tunnel="lab"}';
  const installed = (await scrape())[installs];
  let packets = 0;
  for (const command of ['rekey', 'restart']) {
    packets += (await ping(a, b.address[4], { count: 3 })).sent;
    const answered = await gateway.until(({ packets_in }) => packets_in === packets);
    const before = answered.children[0].spi_in;
    await gateway.ask(command, 'lab');
    await gateway.until(({ state, children }) => state === 'up' && children[0].spi_in !== before);
  }
  const samples = await scrape();
  t.has(samples, {
    'espgate_tunnel_up{tunnel="lab"}': 1,
    'espgate_tunnel_info{tunnel="b1",state="waiting",reason="waiting_for_peer"}': 1,
    'espgate_tunnel_packets_total{tunnel="lab",direction="out"}': packets,
    'espgate_tunnel_bytes_total{tunnel="lab",direction="in"}': packets * 84,
    [installs]: installed + 2,
    'espgate_dropped_packets_total{reason="bad_icv"}': 0,
    'espgate_ike_rejected_messages_total{reason="malformed"}': 0,
    'espgate_crypto_attached{producer="software"}': 1,
  });
  const { packets_out, children } = await gateway.tunnel();
  t.same([packets_out, children[0].packets_out], [packets, 0]);
  t.equal(children[0].driver, 'openssl');
  t.ok(samples['espgate_crypto_requests_total{producer="openssl"}'] >= 2 * packets);
});

t.test('a certificate that tunnels share is listed once, with its name escaped', async (t) => {
  const expiries = Object.entries(await scrape()).filter(([key]) => key.includes('certificate'));
  const daysLeft = expiries.map(([key, seconds]) => [
    key.match(/{(.*)}/)[1],
    Math.round((seconds - Date.now() / 1000) / 86_400),
  ]);
  t.match(daysLeft.sort(), [
    ['role="ca",subject="O=Test, CN=root"', 365],
    [/^role="cert",subject="CN=say (\\\\)?\\"hi(\\\\)?\\""$/, 10],
  ]);
  t.equal(daysLeft.length, 2);
});

t.test('a flood is counted in full, and logged in a few lines', async (t) => {
  const logged = gateway.log.length;
  const flood = `import os, socket, time
for i in range(200):
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.sendto(b'\\xff' + os.urandom(79), ('${g.address[4]}', 4500))
    sender.sendto(os.urandom(8) + bytes(8) + b'\\x21\\x20\\x22\\x08' + bytes(7) + b'\\x50' + bytes(52), ('${g.address[4]}', 500))
    time.sleep(0.001)`;
  await line.m.run(['python3', '-c', flood]);
  await until('the drops', async () => (await gateway.drops()).unknown_spi >= 200);
  await gateway.process.waitFor(/reason=unknown_spi/);
  const rejected = async () =>
    Object.entries(await scrape())
      .filter(([key]) => key.includes('ike_rejected'))
      .reduce((sum, [, count]) => sum + count, 0);
  await t.resolves(until('the rejections', async () => (await rejected()) >= 200));
  t.ok(gateway.log.slice(logged).split('\n').length < 25);
});

t.test("the control socket is for the gateway's own user", async (t) => {
  const { mode, uid } = statSync(g.path(gateway.socket));
  t.same([mode & 0o777, uid], [0o600, process.getuid()]);
});

t.test('a refused reload shows, and a removed tunnel goes', async (t) => {
  gateway.rewrite('tunnels: 7');
  await t.rejects(gateway.ask('reload'));
  t.equal((await scrape()).espgate_last_reload_successful, 0);
  gateway.rewrite({ ...settings, tunnels: { lab: tunnels.lab } });
  await gateway.ask('reload');
  const { body } = await get(g, '/metrics');
  t.equal(samplesOf(body).espgate_last_reload_successful, 1);
  t.notMatch(body, /"b1"|certificate_expiry/);
});

t.test('an address that cannot be had stops the start, and leaves only the guard', async (t) => {
  const { process } = spawnGateway(a, { metrics: '192.0.2.77:9464', tunnels: { b1: waiting(1) } });
  t.match(await process.exited, { code: 1, stderr: /cannot serve metrics.*not an address of/ });
  t.equal(await a.run('nft list tables'), 'table inet espgate_1\n');
  t.notMatch(await a.run('ip link'), /esp0/);
});
