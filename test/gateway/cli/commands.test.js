// The commands that need no privileges. Those that change a host are in test/network/.
import { execFile, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { stringify } from 'yaml';
import { formatStatus } from '#gateway/cli/status.js';
import { espgate, manualSa } from '../../network/support/index.js';

const folder = mkdtempSync(join(tmpdir(), 'espgate-'));
t.teardown(() => rmSync(folder, { recursive: true }));
t.jobs = 4;

function attempt(...args) {
  const [node, ...rest] = espgate(...args);
  return new Promise((resolve) => {
    execFile(node, rest, { cwd: folder, env: {} }, (error, stdout, stderr) => {
      resolve({ code: error?.code ?? 0, stdout, stderr });
    });
  });
}

function writeTunnel(name, changes) {
  const esp = 'aes128-sha256';
  const lab = {
    remote: '192.0.2.7',
    local_subnets: ['10.1.0.0/24'],
    remote_subnets: ['10.2.0.0/24'],
    esp,
    manual: { in: manualSa(esp), out: manualSa(esp) },
    ...changes,
  };
  writeFileSync(join(folder, name), stringify({ tunnels: { lab } }), { mode: 0o600 });
  return name;
}

t.test('wrong usage exits with 2', async (t) => {
  for (const args of [
    [],
    ['dance'],
    ['run'],
    ['status', '--jsno'],
    ['down', 'branch'],
    ['rekey'],
    ['wait', 'a', '--timeout', 'soon'],
  ]) {
    const { code, stdout, stderr } = await attempt(...args);
    t.same({ code, stdout }, { code: 2, stdout: '' }, `espgate ${args.join(' ')}`);
    t.match(stderr, /usage/i);
  }
});

t.test('help and version exit with 0', async (t) => {
  t.match(await attempt('--help'), { code: 0, stdout: /run.*check.*status.*down/s });
  t.match(await attempt('--version'), { code: 0, stdout: /^\d+\.\d+\.\d+\n$/ });
});

t.test('check accepts a good file, warnings and all', async (t) => {
  t.match(await attempt('check', '-c', writeTunnel('good.yaml')), {
    code: 0,
    stdout: /^good.yaml is valid: 1 tunnel\n$/,
    stderr: /^warning: good.yaml:\d+: .*manual keys/,
  });
});

t.test('check reports every mistake with its line, and exits with 1', async (t) => {
  const file = writeTunnel('bad.yaml', { local_subnets: ['10.1.0.0/33'], encpa: 'udp' });
  const { code, stdout, stderr } = await attempt('check', '-c', file);
  t.same({ code, stdout }, { code: 1, stdout: '' });
  t.match(stderr, /^bad.yaml:5: tunnels.lab.local_subnets/m);
  t.match(stderr, /^bad.yaml:\d+: .*encpa.*encap/m);
  t.match(await attempt('check', '-c', 'absent.yaml'), { code: 1, stderr: /^absent.yaml: .*\n$/ });
});

t.test('status without a gateway says so, and exits with 1', async (t) => {
  t.match(await attempt('status', '--json', '--socket', 'none.sock'), {
    code: 1,
    stdout: /^$/,
    stderr: /no gateway is running at none.sock/,
  });
});

t.test('status as text', async (t) => {
  const child = {
    ...{ local_subnets: ['10.1.0.0/24'], remote_subnets: ['10.2.0.0/24', '10.3.0.0/24'] },
    ...{
      name: 'web',
      sas: [{ protocol: 'esp' }],
      esp: 'aes128gcm16',
      encap: 'udp',
      mtu: 1438,
      driver: 'openssl',
    },
    ...{ spi_in: '0x00001002', packets_in: 8120, bytes_in: 11_400_000 },
    ...{ spi_out: '0x00001001', packets_out: 1, bytes_out: 84 },
  };
  const ends = { local: '192.0.2.1', remote: '192.0.2.7' };
  const peer = { remote_id: 'vpn.example.com', ike: 'aes256gcm16-prfsha384-x25519' };
  const tunnels = [
    { name: 'a', state: 'up', reason: null, ...ends, ...peer, children: [child] },
    { name: 'b', state: 'waiting', reason: 'no\x1b[2J route', ...ends, local: null, children: [] },
  ];
  const drops = { loop: 0, bad_padding: 3, malformed: 12 };
  t.same(formatStatus({ tunnels, drops, ike_counters: { refused: 2, malformed: 0 } }).split('\n'), [
    '1 of 2 tunnels up',
    '',
    'a: up, 192.0.2.1 to 192.0.2.7',
    '  IKEv2 with vpn.example.com, aes256gcm16-prfsha384-x25519',
    '  web: 10.1.0.0/24 <-> 10.2.0.0/24, 10.3.0.0/24',
    '    aes128gcm16 in UDP, MTU 1438, driver openssl',
    '    in   0x00001002  8120 packets, 11.4 MB',
    '    out  0x00001001  1 packet, 84 B',
    '',
    'b: waiting, to 192.0.2.7',
    '  no\\u001b[2J route',
    '',
    'Packets dropped, by the whole gateway:',
    '  12  malformed: the IP header is invalid',
    '   3  bad_padding: the ESP padding is invalid',
    'IKE messages turned away: 2 refused',
  ]);

  const now = new Date().toISOString();
  const fresh = { ...tunnels[0], up_since: now, ike_sa: { since: now, rekey_at: now } };
  const textWith = (packets_in) =>
    formatStatus({
      tunnels: [{ ...fresh, children: [{ ...child, packets_in }] }],
      drops,
      ike_counters: {},
    });
  t.match(textWith(0), 'no packet in yet');
  t.match(textWith(1), 'last packet in 0s ago', 'a packet that is counted has arrived');
});

t.test('only a command that reads a configuration spends time on loading its parsers', (t) => {
  function parsersLoadedBy(...args) {
    const [node, ...rest] = espgate(...args);
    const options = { env: { NODE_DEBUG: 'esm' }, encoding: 'utf8', maxBuffer: 2 ** 26 };
    const { stderr } = spawnSync(node, rest, options);
    return ['yaml', 'zod'].filter((name) => stderr.includes(`node_modules/${name}/`));
  }
  const missing = join(folder, 'missing');
  t.same(parsersLoadedBy('check', '-c', missing), ['yaml', 'zod']);
  t.same(parsersLoadedBy('status', '--socket', missing), []);
  t.same(parsersLoadedBy('replay', missing, '--sa', missing), []);
  t.end();
});
