// Prometheus's own tool judges the alerts, and the metrics of a gateway with 10,000 tunnels.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import {
  createLine,
  manualPair,
  reaches,
  spawnGateway,
  startGateway,
  until,
} from '../../../network/support/index.js';
import { Pki } from '../../../support/certificates.js';
import { get, METRICS, samplesOf } from '../../support.js';

const TUNNELS = 10_000;
const SCRAPES = 5;
const path = (name) => join(import.meta.dirname, '../../../..', name);
const line = await createLine(t);
const { lab, a, g, p, b } = line;

t.test('the example configuration and its alerts', async (t) => {
  const example = path('deploy/prometheus/prometheus.yml');
  t.match(await g.run(['promtool', 'check', 'config', example]), /8 rules found/);
  t.match(
    await g.run(['promtool', 'test', 'rules', path('test/gateway/daemon/metrics/alerts.yml')]),
    /SUCCESS/,
  );
});

async function scrapeBesidePings(t) {
  const pings = a.spawn(['ping', '-i0.005', '-w120', b.address[4]]);
  await pings.waitFor(/time=/);
  const startMs = performance.now();
  const { body } = await get(g, '/metrics');
  const scrapeMs = performance.now() - startMs;
  const [, longestMs] = (await pings.stop('SIGINT')).stdout.match(/ = [\d.]+\/[\d.]+\/([\d.]+)/);
  t.comment(`${body.length} bytes in ${scrapeMs.toFixed()} ms; longest ping ${longestMs} ms`);
  return { body, hasPassed: Number(longestMs) < scrapeMs / 2 };
}

t.test('a scrape of many tunnels', async (t) => {
  const ca = new Pki(lab.file('pki')).authority('root');
  const own = ca.issue('own', { subject: '/CN=a "quoted\\\\ name' });
  const pair = manualPair(line);
  const tunnels = { ...pair.g.tunnels };
  const credentials = { cert: own.certFile, key: { file: own.keyFile }, ca: ca.certFile };
  for (let i = 1; i < TUNNELS; i++) {
    tunnels[`t${i}`] = {
      ...{ remote: 'any', remote_id: `t${i}.example.org`, local_subnets: '10.1.0.0/24' },
      remote_subnets: `10.${100 + (i >> 8)}.${i & 255}.0/24`,
      ...(i === 1 ? credentials : { psk: `made up for the lab, number ${i}` }),
    };
  }
  tunnels.t2 = { ...tunnels.t2, remote_subnets: undefined, pool: '10.99.0.0/24' };
  await startGateway(p, pair.p);
  const gateway = spawnGateway(g, { metrics: METRICS, tunnels });
  await until('the start', () => / running /.test(gateway.log), { timeoutMs: 300_000 });
  t.ok(await reaches(a, b.address[4]));

  // A scrape that held packets up would do so every time, unlike a busy machine.
  let body, hasPassed;
  for (let tries = 0; tries < SCRAPES && !hasPassed; tries++) {
    ({ body, hasPassed } = await scrapeBesidePings(t));
  }
  t.ok(hasPassed, 'packets pass while it runs');

  t.match(await g.attempt(['promtool', 'check', 'metrics'], { input: body }), { code: 0 });
  const keys = Object.keys(samplesOf(body));
  t.equal(keys.filter((key) => key.startsWith('espgate_tunnel_up{')).length, TUNNELS);

  const served = new Set(keys.map((key) => key.split('{')[0]));
  const namesIn = (file) =>
    new Set(readFileSync(path(file), 'utf8').match(/\b(espgate|process)_\w+/g));
  t.same(
    [...namesIn('docs/guides/monitoring.md')].sort(),
    [...served].sort(),
    'the page lists them all',
  );
  const inAlerts = [...namesIn('deploy/prometheus/alerts.yml')];
  t.same(
    inAlerts.filter((name) => !served.has(name)),
    [],
  );
});
