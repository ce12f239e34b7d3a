import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { espgate } from '../../network/support/gateway.js';

const ENDS = ['--local', 'any', '--remote', 'vpn.example.com'];

function run(cwd, ...args) {
  const [program, ...rest] = espgate(...args);
  return spawnSync(program, rest, { cwd, encoding: 'utf8' });
}

t.test('init writes private files with a fresh secret, and never overwrites', async (t) => {
  const folder = t.testdir();
  const pskOf = (file) => parse(readFileSync(join(folder, file), 'utf8')).tunnels.site.psk;
  const { status, stdout, stderr } = run(folder, 'init', ...ENDS);
  t.equal(status, 0, stderr);
  const psk = pskOf('local.yaml');
  t.equal(pskOf('remote.yaml'), psk);
  t.match(stdout, 'espgate run -c local.yaml');
  t.notMatch(stdout + stderr, psk);
  for (const file of ['local.yaml', 'remote.yaml']) {
    t.equal(statSync(join(folder, file)).mode & 0o777, 0o600);
  }
  t.match(run(folder, 'init', ...ENDS), { status: 1, stderr: 'local.yaml exists already' });
  t.equal(pskOf('local.yaml'), psk);
  run(folder, 'init', ...ENDS, '-o', 'second');
  t.not(pskOf('second/local.yaml'), psk);
});

t.test('a failed init leaves nothing behind', async (t) => {
  const folder = t.testdir();
  t.match(run(folder, 'init'), { status: 2, stderr: 'espgate init --local 192.0.2.1' });
  const mistyped = run(folder, 'init', ...ENDS, '--local-subnets', '10.1.0.1/24');
  t.match(mistyped, { status: 2, stderr: 'write 10.1.0.0/24' });
  writeFileSync(join(folder, 'remote.yaml'), '');
  t.equal(run(folder, 'init', ...ENDS).status, 1);
  t.notOk(existsSync(join(folder, 'local.yaml')));
});

t.test('import prints the rest, and then fails, if something is lost', async (t) => {
  const folder = new URL('../../fixtures/strongswan/ipsec-crlf-weak', import.meta.url);
  const result = run(folder, 'import', 'ipsec.conf');
  t.match(result, {
    status: 1,
    stdout: /^tunnels:/,
    stderr: /^ipsec.conf:12: azure.leftfirewall/m,
  });
});
