// Tunnels that are added to a running gateway, with strongSwan as their peer.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Control, NotRunning } from 'espgate/control';
import t from 'tap';
import { stringify } from 'yaml';
import { deviceFor, guardTables, hostState, withTool } from './support/host.js';
import { ikeTunnel, PSK, startPeer } from './support/ike.js';
import { capture, createLine, espgate, ping, reaches, startGateway } from './support/index.js';

const NEAR = '10.1.0.0/24';
const defaults = { remote: 'any', local_subnets: NEAR, psk: PSK };
const branch = (index, keys) => ({
  [`b${index}`]: { remote_id: `b${index}.example`, remote_subnets: `10.9.${index}.0/24`, ...keys },
});
const controlOf = (gateway) => new Control({ socket: gateway.node.path(gateway.socket) });
const forwarded = (g, to, from = '10.1.0.2') => deviceFor(g, `${to} from ${from} iif to-a`);

t.test('an added tunnel outlasts a reload, and its guard a restart', async (t) => {
  const line = await createLine(t);
  const { lab, a, g, m, b } = line;
  const pristine = await hostState(g);
  await startPeer(line);
  const config = { defaults, tunnels: branch(0) };
  let gateway = await startGateway(g, config);
  const control = controlOf(gateway);
  const wire = await capture(m, 'to-g', { filter: 'net 10.0.0.0/8' });
  const events = await control.events();

  writeFileSync(join(lab.dir, 'lab.psk'), PSK, { mode: 0o600 });
  const text = stringify({ lab: ikeTunnel(line, 'g', { psk: { file: 'lab.psk' } }) });
  const input = Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');
  const added = await g.run(espgate('add', '-', '--json'), { input, cwd: lab.dir });
  t.same(JSON.parse(added), { added: ['lab'], warnings: [] });
  for await (const event of events) {
    t.match(event, { event: 'up', tunnel: 'lab' });
    break;
  }
  t.ok(await reaches(a, b.address[4]));
  t.ok(await reaches(g, b.address[4]), "the gateway's own programs use it too");
  const { children } = await gateway.tunnel();
  t.same((await control.reload()).changes, { added: [], changed: [], removed: [], renewed: [] });
  t.equal((await gateway.tunnel()).children[0].spi_in, children[0].spi_in);
  t.notMatch(await g.run('nft list ruleset'), /made up|bWFkZSB1|1hZGUgdX|YWRlIHVw/);

  for (const round of [1, 2]) {
    await gateway.kill();
    await t.rejects(control.status(), { name: NotRunning.name });
    await g.run(espgate('guard', '-c', gateway.file));
    gateway = await startGateway(g, config);
    t.match(await gateway.tunnel(), { state: 'down', reason_code: 'not_added_again' }, `${round}`);
    await Promise.all([a, g].map((node) => ping(node, b.address[4], { seconds: 1 })));
  }
  await g.run(espgate('add', lab.file('lab.yaml', `tunnels:\n  ${text.replaceAll('\n', '\n  ')}`)));
  await gateway.until('up');
  t.ok(await reaches(a, b.address[4]), 'it can be added again');
  t.same(await wire.stop(), [], 'and nothing was in clear');

  t.match(await gateway.command('remove', 'lab', '--json'), {
    code: 0,
    stdout: /"removed": "lab"/,
  });
  t.equal(await forwarded(g, b.address[4]), 'to-m');
  await gateway.stop();
  gateway = await startGateway(g, config);
  t.match((await gateway.status()).tunnels, { length: 1 }, 'a removed tunnel stays away');
  await control.add(branch(1));
  await gateway.command('down');
  t.equal(await hostState(g), pristine);
});

t.test('additions of every kind are routed, and guarded after a restart', async (t) => {
  const { lab, g } = await createLine(t);
  const calls = lab.file('calls', '');
  const own = (index) => branch(index, { local_subnets: `10.8.${index}.0/24` });
  const tunnels = Object.assign(branch(0), ...Array.from({ length: 40 }, (_, i) => own(i + 10)));
  const options = await withTool(g, 'nft', `echo "$@" >>${calls}`);
  const gateway = await startGateway(g, { defaults, tunnels }, options);
  const control = controlOf(gateway);
  const tables = await guardTables(g);
  await control.add(branch(1));
  await control.add(branch(2));
  t.same(await guardTables(g), tables);
  t.match(
    await g.run(['cat', calls]),
    /add element inet \w+ policies_0_\w+ \{ 10.1.0.0 . 10.9.2.0 \}/,
  );
  await control.add({ ...own(3), ...own(200) });
  await control.add(branch(4, { local_subnets: 'fd00:1::/64', remote_subnets: 'fd00:9::/64' }));
  await control.add(branch(5, { interface: { name: 'vti5', routes: '10.9.5.0/24' } }));
  await g.ip('route add 10.8.0.0/16 via 10.1.0.2');
  const ways = () =>
    Promise.all([
      ...[1, 2, 5, 6].map((index) => forwarded(g, `10.9.${index}.1`)),
      ...[3, 200, 10].map((index) => forwarded(g, `10.9.${index}.1`, `10.8.${index}.1`)),
      forwarded(g, 'fd00:9::1', 'fd00:1::2'),
    ]);
  const expected = ['esp0', 'esp0', 'vti5', 'to-m', 'esp0', 'esp0', 'esp0', 'esp0'];
  t.same(await ways(), expected);

  await g.run('nft flush ruleset');
  await gateway.process.until('restoring', async () =>
    /set added/.test(await g.run('nft list sets')),
  );
  await gateway.stop();
  // The file takes over one added tunnel, and the device of another.
  const more = { ...branch(1), ...branch(7, { interface: { name: 'vti5' } }) };
  const next = await startGateway(g, { defaults, tunnels: { ...tunnels, ...more } });
  t.match(await ways(), expected.with(2, /^esp[\da-f]{12}$/));
  t.match(await next.tunnel('b1'), { state: 'waiting' });
});

t.test('what cannot be added or removed changes nothing', async (t) => {
  const { g } = await createLine(t);
  const gateway = await startGateway(g, { defaults, tunnels: branch(0) });
  const control = controlOf(gateway);
  await control.add(branch(1));
  await control.add(branch(2, { via: 'b1', remote: '10.9.1.1' }));
  const before = await hostState(g);
  const refused = [
    [branch(0), /added:1: tunnels.b0: the gateway has a tunnel of this name/],
    [{ ...branch(3), ...branch(4, { remot: 'any' }) }, /unknown key remot/],
    [branch(3, { interface: { name: 'to-m' } }), /to-m exists and is not espgate's/],
    [branch(3, { via: 'absent' }), /no tunnel has this name/],
    ['', /there is no tunnel here/],
    ['tunnels: {}\ncontrol: /run/other', /unknown key control/],
    ['#'.repeat(5e6), /at most 4194304 bytes/],
  ];
  for (const [tunnels, message] of refused) await t.rejects(control.add(tunnels), message);
  await t.rejects(control.remove('b0'), /b0 is in the configuration file/);
  await t.rejects(control.remove('b1'), /b2 depends on b1/);
  await t.rejects(control.remove('b3'), /there is no tunnel named "b3"/);
  t.equal(await hostState(g), before);
  const { warnings } = await control.add(branch(3, { remote_subnets: '10.9.0.0/25' }));
  t.match(warnings, [/also matches tunnel b0/]);
});

t.test('every command that answers does so in JSON', async (t) => {
  const line = await createLine(t);
  await startPeer(line);
  const { file } = await startGateway(line.g, { tunnels: { lab: ikeTunnel(line, 'g') } });
  const answers = [
    [['wait', 'lab'], { name: 'lab', state: 'up' }],
    [['rekey', 'lab'], { rekeyed: 'lab' }],
    [['explain', '10.1.0.2', '10.2.0.2'], { outcome: 'protected' }],
    [['restart', 'lab'], { restarted: 'lab' }],
    [['reload'], { changes: { added: [] }, restart_keys: [] }],
    [['check', '-c', file], { valid: true, tunnels: ['lab'] }],
    [
      ['check', '-c', line.lab.file('bad', 'tunnels: 1')],
      { valid: false, mistakes: [{ line: 1 }] },
    ],
    [['doctor'], { findings: [{ topic: 'programs', level: 'ok' }] }],
    [['guard', '-c', file], { raised: false }],
    [['crypto', 'attach', 'workers'], [{ state: String }]],
    [['down'], { stopped: true, lifted: true }],
  ];
  for (const [args, expected] of answers) {
    const { stdout, stderr } = await line.g.attempt(espgate(...args, '--json'));
    t.match(JSON.parse(stdout || `"${stderr.trim()}"`), expected, args[0]);
  }
});
