import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { writeFileSync } from 'node:fs';
import { promisify } from 'node:util';
import t from 'tap';
import { stringify } from 'yaml';
import { readConfigFile } from '#gateway/cli/config-file.js';
import { findSshConnection, sshWarnings } from '#gateway/tools/explain/ssh.js';
import { needsHere } from '#gateway/tunnels/needs.js';
import { espgate } from '../../network/support/gateway.js';

const SSH_CONNECTION = '203.0.113.50 50022 192.0.2.1 22';
const file = join(t.testdir(), 'espgate.yaml');
const FULL = { local_subnets: ['192.0.2.1'], remote_subnets: ['0.0.0.0/0'] };

function write(keys, policies) {
  const vpn = { remote: '127.0.0.2', psk: 'made up for the lab, and long enough', ...keys };
  writeFileSync(file, stringify({ policies, tunnels: { vpn } }), { mode: 0o600 });
}

function warningsOf(keys, policies, connection = SSH_CONNECTION) {
  write(keys, policies);
  const { config } = readConfigFile(file);
  process.env.SSH_CONNECTION = connection;
  return sshWarnings(config, needsHere(config), findSshConnection()).join();
}

t.test('whatever would take the connection draws a warning', async (t) => {
  const cut = /the tunnel vpn would cut this SSH connection from 203.0.113.50/;
  t.match(warningsOf(FULL), cut);
  t.match(warningsOf(FULL, [], '::ffff:203.0.113.50 50022 ::ffff:192.0.2.1 22'), cut);
  t.match(warningsOf(FULL, [{ action: 'bypass', local: '0.0.0.0/0[tcp/2222]' }]), cut);
  t.match(warningsOf({ ...FULL, local_subnets: ['10.9.0.5'], snat: { to: '10.9.0.5' } }), cut);
  for (const list of ['routes', 'guard']) {
    const device = { name: 'vpn0', address: '169.254.0.1/30', [list]: ['203.0.113.0/24'] };
    t.match(warningsOf({ interface: device }), cut);
  }
  t.match(warningsOf(FULL, [{ action: 'discard', remote: '203.0.113.0/24' }]), /^policies\[0\] /);
});

t.test('what leaves it alone draws none, and the fix is such a case', async (t) => {
  const [, local] = warningsOf(FULL).match(/action: bypass, local: "(.*)"/);
  t.equal(warningsOf(FULL, [{ action: 'bypass', local }]), '');
  t.equal(warningsOf({ ...FULL, remote_subnets: ['10.2.0.0/24'] }), '');
  t.equal(warningsOf({ ...FULL, local_subnets: ['10.1.0.0/24'] }), '');
  t.equal(
    warningsOf({ ...FULL, local_subnets: ['192.0.2.0/24'] }, [], '192.0.2.9 5 192.0.2.1 22'),
    '',
  );
  process.env.SSH_CONNECTION = 'nonsense';
  t.equal(findSshConnection(), undefined);
});

t.test('check finds the connection after sudo has cleared the environment', async (t) => {
  write(FULL);
  const script = 'env -u SSH_CONNECTION SUDO_USER=someone "$@"; exit $?';
  const command = ['-c', script, 'sh', ...espgate('check', '-c', file)];
  const env = { PATH: process.env.PATH, SSH_CONNECTION };
  t.match(await promisify(execFile)('sh', command, { env }), {
    stdout: /is valid/,
    stderr: /^warning: the tunnel vpn would cut this SSH connection/m,
  });
});
