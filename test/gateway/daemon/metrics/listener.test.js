// The limits of the HTTP listener, which hold before there is a gateway behind it.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { MetricsServer } from '#gateway/daemon/metrics/server.js';
import { until } from '../../../support/until.js';

const host = '127.0.0.1';
const probe = createServer().listen(0, host);
await once(probe, 'listening');
const { port } = probe.address();
const server = new MetricsServer(() => ({ reloadFailed: false }));
await t.rejects(server.listen({ host, port }), /the port is in use/);
await once(probe.close(), 'close');
await server.listen({ host, port });
t.teardown(() => server.close());

async function statusOf(line, headers = '') {
  const socket = connect(port, host);
  socket.write(`${line} HTTP/1.1\r\nHost: x\r\n${headers}\r\n`);
  return Number((await text(socket)).split(' ')[1]);
}

t.test('a process that is starting is healthy, and not ready', async (t) => {
  t.equal(await statusOf('GET /healthz'), 200);
  t.equal(await statusOf('HEAD /healthz'), 200);
  t.equal(await statusOf('GET /readyz'), 503);
  t.equal(await statusOf('GET /metrics'), 503);
});

t.test('anything else is refused', async (t) => {
  t.equal(await statusOf('GET /'), 404);
  t.equal(await statusOf('POST /metrics'), 405);
  t.equal(await statusOf('no http'), 400);
  t.equal(await statusOf('GET /healthz', `X: ${'x'.repeat(9000)}\r\n`), 431);
});

t.test('silent clients are few, and never fail a health check', async (t) => {
  const silent = [];
  for (let i = 0; i < 100; i++) {
    silent.push(
      connect(port, host)
        .on('error', () => undefined)
        .resume(),
    );
    await once(silent[i], 'connect');
  }
  t.equal(await statusOf('GET /healthz'), 200);
  const open = () => silent.filter(({ destroyed }) => !destroyed).length;
  await until('most to be cut off', () => open() <= 16, { timeoutMs: 3000 });
});
