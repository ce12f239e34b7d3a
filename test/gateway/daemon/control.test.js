import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { ask } from '#gateway/daemon/control/client.js';
import { ControlServer } from '#gateway/daemon/control/server.js';

function socketPath(t, name = 'control.sock') {
  const folder = mkdtempSync(join(tmpdir(), 'espgate-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  return join(folder, name);
}

async function serve(t, path, handlers = { status: ({ name }) => ({ asked: name }) }) {
  const server = new ControlServer(handlers);
  await server.listen(path);
  t.teardown(() => server.close());
  return server;
}

const answers = async (path) => (await ask(path, { command: 'status', name: 'a' })).asked === 'a';

t.test('the socket is for its owner alone, whatever the umask, and goes on close', async (t) => {
  const path = socketPath(t, 'new/control.sock');
  const umask = process.umask(0);
  const server = await serve(t, path);
  t.equal(process.umask(umask), 0, 'the umask is put back');
  t.equal(statSync(path).mode & 0o777, 0o600);
  t.equal(statSync(dirname(path)).mode & 0o777, 0o700);
  t.ok(await answers(path));
  server.close();
  t.notOk(existsSync(path));
  await t.rejects(answers(path), /no gateway is running/);
});

t.test('a bad request gets an error, and the next one is served', async (t) => {
  const path = socketPath(t);
  await serve(t, path);
  const cases = [
    ['not json\n', /JSON/],
    ['null\n', /does not know this command/],
    ['{"command":"constructor"}\n', /does not know this command/],
    ['{"command":"status","name":{}}\n', /must be text/],
    ['x'.repeat((4 << 20) + 1), /at most 4194304 bytes/],
  ];
  for (const [request, error] of cases) {
    t.match(JSON.parse(await text(connect(path).end(request))), { error });
  }
  t.ok(await answers(path));
});

t.test('clients that say nothing or leave early hold up nothing', async (t) => {
  const path = socketPath(t);
  const server = await serve(t, path);
  const silent = connect(path).resume();
  const hasty = connect(path).end('{"command":"status"}\n', () => hasty.destroy());
  t.ok(await answers(path));
  server.close();
  await once(silent, 'close');
});

t.test('the socket of a killed gateway is replaced', async (t) => {
  const path = socketPath(t);
  const script = `net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))`;
  spawnSync(process.execPath, ['--eval', script, path], { env: {} });
  t.ok(statSync(path).isSocket());
  await t.rejects(answers(path), /no gateway is running/);
  await serve(t, path);
  t.ok(await answers(path));
});

t.test('a live socket, or a file, is left alone', async (t) => {
  const path = socketPath(t);
  await serve(t, path);
  await t.rejects(serve(t, path), /another gateway is already running/);
  t.ok(await answers(path));

  const file = socketPath(t);
  writeFileSync(file, 'precious');
  await t.rejects(serve(t, file), /is not a socket/);
  t.equal(readFileSync(file, 'utf8'), 'precious');
});

t.test('a path that the kernel would cut short is refused', async (t) => {
  await t.rejects(serve(t, socketPath(t, 'x'.repeat(108))), /too long.*107 bytes/);
});
