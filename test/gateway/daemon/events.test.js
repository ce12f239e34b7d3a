import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import t from 'tap';
import { Hook } from '#gateway/daemon/hook.js';
import { Logger } from '#gateway/daemon/log.js';
import { ikeTunnel, startPeer } from '../../network/support/ike.js';
import { createLine, espgate, reaches, startGateway } from '../../network/support/index.js';
import { until } from '../../support/until.js';

const parse = (text) => (text.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
const nameOf = ({ event, sa, reason_code: code }) => [event, sa ?? code].filter(Boolean).join(' ');

t.test('the command, the JSON log and the hook tell the same events', async (t) => {
  const line = await createLine(t);
  const told = line.lab.file('told', '');
  const hook = line.lab.file('hook', `#!/bin/sh\ncat >>${told}\nexit 3\n`);
  chmodSync(hook, 0o700);
  const config = (keys) => ({
    ...{ hook, log: { format: 'json' } },
    tunnels: { lab: ikeTunnel(line, 'g', keys) },
  });
  await startPeer(line);
  const gateway = await startGateway(line.g, config({ enabled: false }));
  const follower = line.g.spawn(espgate('events', '--json'));
  await follower.until('following', () => follower.stderr.includes('following'));
  const expect = (count) =>
    follower.until(`${count} events`, () => parse(follower.stdout).length >= count);

  gateway.rewrite(config({ psk: 'made up, long enough and wrong' }));
  await gateway.ask('reload');
  await expect(1);
  gateway.rewrite(config());
  await gateway.ask('reload');
  await expect(2);
  t.ok(await reaches(line.a, line.b.address[4]), 'a failing hook holds nothing up');
  await gateway.ask('rekey', 'lab');
  await expect(4);
  await gateway.stop();

  const { code, stdout } = await follower.exited;
  const events = parse(stdout);
  const expected = [
    'failure authentication_refused',
    'up',
    'rekey child',
    'rekey ike',
    'down stopped',
  ];
  t.same([code, events.map(nameOf)], [1, expected]);
  t.match(events[1], { tunnel: 'lab', remote: line.p.address[4], remote_id: line.p.address[4] });
  t.same(parse(readFileSync(told, 'utf8')), events);
  const logged = parse(gateway.log).filter(({ message }) => message === 'event');
  t.has(logged, events);
  t.equal(logged.length, events.length);
  t.match(gateway.log, /the hook failed for \\"up\\": it exited with status 3/);
});

t.test("a peer's text reaches the hook as data, and no secret does", async (t) => {
  const folder = t.testdir({ hook: '#!/bin/sh\ncd "${0%/*}"; env >new; mv new variables\n' });
  chmodSync(`${folder}/hook`, 0o700);
  process.env.SOME_PSK = 'a secret';
  const warnings = [];
  const hook = new Hook({ warn: (message) => warnings.push(message) });
  hook.program = `${folder}/hook`;
  hook.take({ event: 'up', tunnel: 'lab', reason: null, remote_id: '$(touch made)\0\nX=1' });
  await until('the hook', () => existsSync(`${folder}/variables`));
  const variables = readFileSync(`${folder}/variables`, 'utf8');
  for (const pattern of [/^ESPGATE_EVENT=up$/m, /^ESPGATE_REMOTE_ID=\$\(touch made\).*X=1$/m])
    t.match(variables, pattern);
  t.notMatch(variables, /SOME_PSK|ESPGATE_REASON/);
  t.notOk(existsSync(`${folder}/made`));

  hook.program = `${folder}/missing`;
  hook.take({ event: 'down', tunnel: 'lab' });
  await until('the warning', () => warnings.length > 0);
  t.match(warnings, [/the hook failed for "down": spawn .*missing ENOENT/]);
});

t.test('a hook that hangs is ended with what it waits for, and the next one runs', async (t) => {
  const script = '#!/bin/sh\ncd "${0%/*}"; sleep 60 & echo $! >new; mv new $ESPGATE_EVENT; wait\n';
  const folder = t.testdir({ hook: script });
  chmodSync(`${folder}/hook`, 0o700);
  const warnings = [];
  const hook = new Hook({ warn: (message) => warnings.push(message) }, 1000);
  hook.program = `${folder}/hook`;
  for (const event of ['up', 'down']) hook.take({ event, tunnel: 'lab' });
  await until('both warnings', () => warnings.length === 2);
  t.match(warnings, [/"up": it was ended by SIGKILL/, /"down": it was ended by SIGKILL/]);
  const command = `/proc/${readFileSync(`${folder}/up`, 'utf8').trim()}/cmdline`;
  t.notOk(existsSync(command) && readFileSync(command).length > 0);
});

t.test('the JSON log leaves out no event, however often it repeats', async (t) => {
  const output = new PassThrough();
  const log = new Logger({ level: 'info', format: 'json' }, output);
  for (let count = 0; count < 20; count++) log.event({ event: 'rekey', tunnel: 'lab', sa: 'ike' });
  await log.close();
  t.equal(parse(output.read().toString()).length, 20);
});
