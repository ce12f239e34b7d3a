// Commands on a full disk, for which a limit on the size of files stands in, or a stopped gateway.
import { spawnSync } from 'node:child_process';
import { existsSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { createLine, espgate, ping, startTunnel } from '../../network/support/index.js';

const ENDS = ['--local', 'any', '--remote', 'vpn.example.com'];
const UNWRITTEN = { stderr: /cannot be written/ };
const withRoomFor = (bytes, ...args) => ['prlimit', `--fsize=${bytes}`, ...espgate(...args)];
const run = ([program, ...args], options) =>
  spawnSync(program, args, { encoding: 'utf8', ...options });

t.test('init leaves no file', async (t) => {
  const cwd = t.testdir();
  for (const room of [0, 50]) {
    t.match(run(withRoomFor(room, 'init', ...ENDS), { cwd }), { status: 1, ...UNWRITTEN });
    t.same(readdirSync(cwd), []);
  }
});

t.test('output that is written only in part is a failure', async (t) => {
  const stdio = ['ignore', openSync(join(t.testdir(), 'out'), 'w'), 'pipe'];
  t.match(run(withRoomFor(50, '--help'), { stdio }), { status: 1, ...UNWRITTEN });
});

t.test('with a gateway', async (t) => {
  const line = await createLine(t);
  const { g } = await startTunnel(line);
  const folder = t.testdir();
  const intoFull = (...args) =>
    line.g.attempt(['sh', '-c', '"$@" >/dev/full', 'sh', ...espgate(...args)]);
  for (const args of [
    ['status', '--json'],
    ['status', '--watch'],
    ['check', '--plan', '-c', g.file],
  ])
    t.match(await intoFull(...args), { code: 1, ...UNWRITTEN }, args.join(' '));

  const [file, keys, plain] = ['wire.pcapng', 'keys', 'plain.pcap'].map((n) => join(folder, n));
  const capture = (room) => withRoomFor(room, 'capture', 'lab', '-o', file, '--keys', keys);
  t.match(await line.g.attempt(capture(0)), { code: 1, ...UNWRITTEN });
  t.same(readdirSync(folder), []);

  const capturing = line.g.spawn(capture(3000));
  await capturing.waitFor(/capturing/);
  await ping(line.a, line.b.address[4], { count: 20 });
  await t.rejects(capturing.succeeded(), /cannot be written/);
  const bytes = readFileSync(file);
  let at = 0;
  while (at < bytes.length) at += bytes.readUint32LE(at + 4);
  t.equal(at, bytes.length, 'the capture ends with a whole block');

  const replay = withRoomFor(10, 'replay', file, '--sa', keys, '-o', plain);
  t.match(run(replay), { status: 1, ...UNWRITTEN });
  t.notOk(existsSync(plain));

  process.kill(g.process.pid, 'SIGSTOP');
  const waited = await line.g.attempt([
    'timeout',
    '5',
    ...espgate('wait', 'lab', '--timeout', '0.2'),
  ]);
  t.match(waited, { code: 1, stderr: 'does not answer' });
  await g.kill();
});
