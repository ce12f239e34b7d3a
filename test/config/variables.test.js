// One tunnel from environment variables.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { formatDiagnostic } from '#config/diagnostic.js';
import { loadVariables } from '#config/load.js';
import { VARIABLES } from '#config/yaml/variables.js';
import { Pki } from '../support/certificates.js';
import { ikeGateway, PSK, workspace } from './files.js';

const MAIN = fileURLToPath(import.meta.resolve('#gateway/cli/main.js'));

const { directory, load, write } = workspace(t);
write('lab.psk', `${PSK}\n`);
const USUAL = {
  ESPGATE_REMOTE: '203.0.113.8',
  ESPGATE_LOCAL_SUBNETS: '10.1.0.0/24',
  ESPGATE_REMOTE_SUBNETS: '10.3.0.0/24',
  ESPGATE_PSK_FILE: `${directory}/lab.psk`,
};

function mistakes(changes) {
  try {
    loadVariables({ ...USUAL, ...changes });
    return '';
  } catch (error) {
    return error.message;
  }
}

function check(env, ...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, 'check', ...args], { env }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

t.test('variables mean what the keys of a file do', async (t) => {
  const { config, warnings } = loadVariables({
    ...USUAL,
    ESPGATE_NAME: 'lab',
    ESPGATE_REMOTE_SUBNETS: '10.3.0.0/24, 10.4.0.7[tcp/5432]',
    ESPGATE_SNAT_FROM: '172.20.0.0/24',
    ESPGATE_SNAT_TO: '10.1.0.5',
    ESPGATE_ESP: 'AES256GCM16-x25519',
    ESPGATE_REKEY_CHILD: '20m',
    ESPGATE_LOG_FORMAT: 'json',
    ESPGATE_METRICS: '[::1]:9464',
  });
  const tunnels = ikeGateway({
    remote_subnets: '[10.3.0.0/24, "10.4.0.7[tcp/5432]"]',
    snat: '{ from: 172.20.0.0/24, to: 10.1.0.5 }',
    esp: 'aes256gcm16-x25519',
    rekey: '{ child: 20m }',
  });
  t.strictSame(config, load(`log: { format: json }\nmetrics: "[::1]:9464"\n${tunnels}`).config);
  t.same(warnings, []);
  t.equal(loadVariables(USUAL).config.tunnels[0].name, 'main');
});

t.test('certificates', async (t) => {
  const ca = new Pki(`${directory}/pki`).authority('ca');
  const hq = ca.issue('hq', { names: ['DNS:hq.example.com'] });
  write('hq.pem', hq.cert);
  write('hq.key', hq.key);
  write('ca.pem', ca.cert);
  const certified = {
    ESPGATE_PSK_FILE: undefined,
    ESPGATE_CERT: `${directory}/hq.pem`,
    ESPGATE_KEY_FILE: `${directory}/hq.key`,
    ESPGATE_CA: `${directory}/ca.pem`,
  };
  const [{ keying }] = loadVariables({ ...USUAL, ...certified }).config.tunnels;
  t.hasStrict(keying.credentials, { chain: [hq.der] });
  t.match(mistakes({ ...certified, ESPGATE_KEY_FILE: undefined }), /^ESPGATE_KEY_FILE: .* not set/);
});

t.test('a mistake names the variable', async (t) => {
  // prettier-ignore
  const cases = [
    [{ ESPGATE_REMOTE_SUBNET: 'x' }, /^ESPGATE_REMOTE_SUBNET: unknown variable; did you mean ESPGATE_REMOTE_SUBNETS\?$/],
    [{ espgate_remote: 'x' }, /^espgate_remote: unknown variable; did you mean ESPGATE_REMOTE\?$/],
    [{ ESPGATE_COLOUR_SCHEME: 'x' }, /^ESPGATE_COLOUR_SCHEME: unknown variable; use one of: ESPGATE_NAME, /],
    [{ ESPGATE_PORT: '4500' }, /^ESPGATE_PORT: unknown variable/],
    [{ ESPGATE_PSK: PSK }, /^ESPGATE_PSK: ESPGATE_PSK_FILE is set too; unset one of them$/],
    [{ ESPGATE_PSK_FILE: PSK }, /^ESPGATE_PSK_FILE: the file named here does not exist/],
    [{ ESPGATE_PSK_FILE: '/absent/remote_id.psk' }, /^ESPGATE_PSK_FILE: \/absent\/remote_id.psk does not exist/],
    [{ ESPGATE_PSK_FILE: undefined }, /^ESPGATE_PSK_FILE: the tunnel has no keys; set it, or set ESPGATE_CERT/],
    [{ ESPGATE_REMOTE: undefined }, /^ESPGATE_REMOTE: this is not set; set it$/],
    [{ ESPGATE_REMOTE: 'any' }, /^ESPGATE_REMOTE: .* add ESPGATE_REMOTE_ID with .* ESPGATE_REMOTE_ID=any/],
    [{ ESPGATE_REMOTE_SUBNETS: '' }, /^ESPGATE_REMOTE_SUBNETS: this has no value/],
    [{ ESPGATE_SNAT_FROM: '172.20.0.0/24' }, /^ESPGATE_SNAT_TO: this is not set/],
    [{ ESPGATE_SNAT_TO: '10.9.0.1' }, /^ESPGATE_SNAT_TO: .*; add 10.9.0.1 to ESPGATE_LOCAL_SUBNETS$/],
    [{ ESPGATE_NAME: 'two words' }, /^ESPGATE_NAME: this name /],
    [{ ESPGATE_ESP: 'rot13', ESPGATE_LOG_LEVEL: 'loud' }, /^ESPGATE_ESP: .*\nESPGATE_LOG_LEVEL: /],
  ];
  for (const [changes, expected] of cases) {
    t.match(mistakes(changes), expected, JSON.stringify(changes));
    t.notMatch(mistakes(changes), PSK);
  }
});

t.test('every variable is read, and is in the manual', async (t) => {
  const manual = readFileSync(new URL('../../docs/guides/containers.md', import.meta.url), 'utf8');
  for (const name of VARIABLES) {
    t.match(mistakes({ [name]: '' }), new RegExp(`^${name}: `, 'm'));
    t.ok(manual.includes(`\`${name}\``), name);
  }
});

t.test('a warning names the variable', async (t) => {
  write('open.psk', PSK, 0o644);
  const { warnings } = loadVariables({ ...USUAL, ESPGATE_PSK_FILE: `${directory}/open.psk` });
  t.match(warnings.map(formatDiagnostic), [/^ESPGATE_PSK_FILE: .* every user can read it/]);
});

t.test('variables that are meant for others are let be', async (t) => {
  const others = {
    ESPGATE_CRYPTO_SOCKET: '/run/crypto.sock',
    ESPGATE_SERVICE_HOST: '10.96.0.7',
    ESPGATE_METRICS_SERVICE_PORT_HTTP: '9464',
    ESPGATE_PORT: 'udp://10.96.0.7:500',
    ESPGATE_PORT_500_UDP_ADDR: '10.96.0.7',
  };
  t.equal(mistakes(others), '');
});

t.test('the command reads them unless it is given a file', async (t) => {
  write('lab.yaml', ikeGateway());
  const [alone, wrong, withFile] = await Promise.all([
    check(USUAL),
    check({ ESPGATE_REMOT: '203.0.113.8' }),
    check({ ESPGATE_MODE: 'transport', ESPGATE_MY_KEY: PSK }, '-c', `${directory}/lab.yaml`),
  ]);
  t.same(alone, { code: 0, stdout: 'the environment is valid: 1 tunnel\n', stderr: '' });
  t.match(wrong, { code: 1, stderr: /did you mean ESPGATE_REMOTE\?/ });
  t.match(withFile, { code: 0, stderr: /^warning: ESPGATE_MODE: this is ignored.*\n$/ });
});
