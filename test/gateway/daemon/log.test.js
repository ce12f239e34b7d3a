import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import t from 'tap';
import { Logger } from '#gateway/daemon/log.js';
import { until } from '../../support/until.js';

async function linesOf(settings, write) {
  const output = new PassThrough({ encoding: 'utf8' });
  let text = '';
  output.on('data', (chunk) => (text += chunk));
  const log = new Logger({ level: 'info', format: 'text', ...settings }, output);
  write(log);
  await log.close();
  return text.split('\n').slice(0, -1);
}

t.test('a text line has the time, the level, the tunnel and the fields', async (t) => {
  const lines = await linesOf({}, (log) => {
    log.info('up', { tunnel: 'branch', mtu: 1446, why: 'two words', absent: undefined });
    log.debug('below the level');
  });
  t.equal(lines.length, 1);
  t.match(lines[0], /^\d{4}-\d\d-\d\dT[\d:.]+Z info {2}branch: up mtu=1446 why="two words"$/);
});

t.test('text from elsewhere cannot forge a line or drive the terminal', async (t) => {
  const message = 'a\nb\r\x1b[2J\x9b\u2028\u202e%s';
  const write = (log) => log.warn(message, { tunnel: message, peer: message });
  const text = await linesOf({}, write);
  const json = await linesOf({ format: 'json' }, write);
  t.equal(text.length + json.length, 2);
  t.match(text[0] + json[0], /^[ -~]+$/);
  t.match(text[0], String.raw`a\nb\u000d\u001b[2J\u009b\u2028\u202e%s`);
  t.has(JSON.parse(json[0]), { level: 'warn', message, tunnel: message, peer: message });
});

t.test('a repeated message is cut off and counted, and others still pass', async (t) => {
  const lines = await linesOf({}, (log) => {
    for (let i = 0; i < 1000; i++) log.warn('again', { tunnel: 'a' });
    log.warn('again', { tunnel: 'b' });
  });
  t.same(
    lines.map((line) => line.replace(/^\S+ warn +/, '')),
    [...Array(5).fill('a: again'), 'b: again', 'a: again suppressed=995'],
  );
});

t.test('every one of 10,000 different lines is written before the log closes', async (t) => {
  const lines = await linesOf({}, (log) => {
    for (let i = 0; i < 10_000; i++) log.info('up', { tunnel: `t${i}` });
  });
  t.equal(lines.length, 10_000);
});

/** A process that logs 20 MB, says so on standard output, and closes its log when its input ends. */
function spawnTalker() {
  const script = `
    import { Logger } from '${import.meta.resolve('#gateway/daemon/log.js')}';
    const log = new Logger({ level: 'info', format: 'text' });
    for (let i = 0; i < 5000; i++) {
      log.info('x'.repeat(4000), { i });
      await new Promise(setImmediate);
    }
    console.log(process.stderr.writableLength);
    await process.stdin.toArray();
    await log.close();
    process.exit(0);`;
  return spawn(process.execPath, ['--input-type=module', '--eval', script], { env: {} });
}

t.test('a log that nothing reads stalls neither the work nor the exit', async (t) => {
  const talker = spawnTalker();
  const [held] = await once(talker.stdout, 'data');
  t.ok(Number(held) < 5e6, 'and holds a bounded amount');
  talker.stdin.end();
  t.same(await once(talker, 'exit'), [0, null]);
});

t.test('a reader that comes back is told how many lines it missed', async (t) => {
  const talker = spawnTalker();
  await once(talker.stdout, 'data');
  let text = '';
  talker.stderr.on('data', (chunk) => (text += chunk));
  const [, lost] = await until('the report', () => text.slice(-200).match(/ lost=(\d+)\n/));
  t.equal(text.match(/ i=\d+\n/g).length + Number(lost), 5000);
  talker.stdin.end();
});

t.test('a log whose reader has gone does not end the process', async (t) => {
  const talker = spawnTalker();
  talker.stderr.destroy();
  talker.stdin.end();
  t.same(await once(talker, 'exit'), [0, null]);
});

/** Gives a command a terminal that Ctrl-S has stopped, and lets that go on after it has ended. */
const STOPPED_TERMINAL = `
import os, subprocess, sys, termios
master, slave = os.openpty()
termios.tcflow(slave, termios.TCOOFF)
print('exit', subprocess.run(sys.argv[1:], stdin=subprocess.DEVNULL, stderr=slave, timeout=20).returncode)
termios.tcflow(slave, termios.TCOON)
print(os.read(master, 100).decode())`;

const logging = (script) => [
  ...[process.execPath, '--input-type=module', '--eval'],
  `import { Logger } from '${import.meta.resolve('#gateway/daemon/log.js')}';
  const log = new Logger({ level: 'info', format: 'text' });
  ${script}
  await log.close();
  process.exit(0);`,
];

t.test('a stopped terminal stalls neither the work nor the exit, and loses nothing', async (t) => {
  const command = logging("log.info('first'); await new Promise(setImmediate);");
  const { stdout } = spawnSync('python3', ['-c', STOPPED_TERMINAL, ...command]);
  t.match(String(stdout), /^exit 0\n\S+ info {2}first/);
});

t.test('a log file is complete at the exit, and counts what a full disk refused', async (t) => {
  const file = join(t.testdir(), 'log');
  const command = logging(`
    const { readFileSync, statSync, truncateSync } = await import('node:fs');
    const { until } = await import('${import.meta.resolve('../../support/until.js')}');
    const file = ${JSON.stringify(file)};
    log.info('x'.repeat(2000));
    await until('a full file', () => statSync(file).size === 1000);
    truncateSync(file);
    await until('the report', () => (log.info('room'), /lost=/.test(readFileSync(file, 'utf8'))));
    log.info('last');`);
  const stdio = ['ignore', 'ignore', openSync(file, 'a')];
  t.equal(spawnSync('prlimit', ['--fsize=1000', ...command], { stdio }).status, 0);
  t.match(readFileSync(file, 'utf8'), / lost=\d+\n[^]* last\n$/);
});

t.test('the writer of a log file is small, has no secret, and outlasts a stop', async (t) => {
  const file = join(t.testdir(), 'log');
  const command = logging(`
    const { readFileSync, statSync } = await import('node:fs');
    const { until } = await import('${import.meta.resolve('../../support/until.js')}');
    const proc = (path) => readFileSync('/proc/' + path, 'latin1');
    log.info('first');
    await until('a line', () => statSync(${JSON.stringify(file)}).size > 0);
    const relay = parseInt(proc('thread-self/children'));
    process.kill(-relay, 'SIGTERM');
    log.info('last', { kB: /VmRSS:\\s*(\\d+)/.exec(proc(relay + '/status'))[1] });
    log.info(proc(relay + '/environ'));`);
  const options = { stdio: ['ignore', 'ignore', openSync(file, 'a')], env: { PSK: 'hunter2' } };
  t.equal(spawnSync(command[0], command.slice(1), options).status, 0);
  const text = readFileSync(file, 'utf8');
  t.ok(Number(/ last kB=(\d+)/.exec(text)[1]) < 10_000);
  t.match(text, /PATH=/);
  t.notMatch(text, /hunter2|lost/);
});
