// The crypto service inside a gateway.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { getPriority } from 'node:os';
import t from 'tap';
import { createLine, manualPair, startGateway, until } from '../../../network/support/index.js';
import { childOf } from '../../../network/support/process.js';
import { connectClient } from './support.js';

t.test('it has a process of its own, which lives and dies with the gateway', async (t) => {
  const line = await createLine(t);
  const socket = '/run/espgate/crypto.sock';
  const config = { ...manualPair(line).g, crypto: { service: { socket } } };
  const gateway = await startGateway(line.g, config, { env: { SOME_PSK: 'example' } });
  const path = line.g.path(socket);

  const client = await connectClient(t, path);
  const { producers, keyOperations } = await client.info();
  t.ok(producers.length > 0 && producers.every(({ sessions }) => sessions === 0), 'no SA shows');
  t.same(keyOperations, []);
  const child = childOf(gateway.process.pid);
  t.match(readFileSync(`/proc/${child}/cmdline`, 'utf8'), /hosted-main/);
  t.notMatch(readFileSync(`/proc/${child}/environ`, 'utf8'), /SOME_PSK/);
  const priorities = readdirSync(`/proc/${child}/task`).map((thread) => getPriority(+thread));
  t.same([...new Set(priorities)], [19], 'every thread gives way');

  process.kill(child, 'SIGKILL');
  await gateway.process.waitFor(/is started again[^]*is listening/);
  t.match(await (await connectClient(t, path)).info(), { counters: { clients: 1 } });
  t.match(await gateway.status(), { tunnels: [{ state: 'up' }] });

  await gateway.kill();
  await until('the socket to be removed', () => !existsSync(path));
  const next = await startGateway(line.g, config);
  t.ok(existsSync(path));
  t.match(await next.stop(), { code: 0 });
  t.notOk(existsSync(path));

  const last = await startGateway(line.g, config);
  process.kill(childOf(last.process.pid), 'SIGSTOP');
  t.match(await last.stop(), { code: 0 });
  t.notOk(existsSync(path), 'also if the service gets no turn to remove it');
});
