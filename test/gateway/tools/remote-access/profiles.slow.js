// Each profile, read back by the parser of its own world, for names that are hard to keep as text.
import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { jsonOf, attempt } from '../../../support/command.js';
import { condaPrograms } from '../../../support/conda.js';

const SERVER = 'vpn.example.com';
const NAME = `-o'Néil’s <a>&"$(x)\` ;#[b]=%`;
const PASSWORD = `0x'p" \\n <&> é$x`;
const FORMATS = 'apple,android,windows,networkmanager,manual';

const READ_PLIST = `
import base64, json, plistlib, sys
print(json.dumps(plistlib.load(open(sys.argv[1], 'rb')), default=lambda data: base64.b64encode(data).decode()))`;
const READ_KEYFILE = `
import gi, json, sys
gi.require_version('NM', '1.0')
from gi.repository import GLib, NM
file = GLib.KeyFile()
file.load_from_file(sys.argv[1], 0)
connection = NM.keyfile_read(file, '/', 0, None, None)
connection.normalize()
connection.verify()
vpn = connection.get_setting_vpn()
data = {key: vpn.get_data_item(key) for key in vpn.get_data_keys()}
print(json.dumps({**data, 'service': vpn.get_service_type(), 'password': vpn.get_secret('password')}))`;
/** Windows's own cmdlets are stood in for, and note what they are given. */
const RUN_SCRIPT = `
$calls = [Collections.ArrayList]@()
foreach ($each in 'Remove-VpnConnection', 'Add-VpnConnection', 'Set-VpnConnectionIPsecConfiguration', 'Add-VpnConnectionRoute', 'Write-Host') {
  Set-Item "function:$each" { [void]$calls.Add("$($MyInvocation.MyCommand) $args") }
}
$type = [Security.Cryptography.X509Certificates.X509Certificate2]
function Import-Certificate($FilePath, $CertStoreLocation) { [void]$calls.Add("$CertStoreLocation $($type::new($FilePath).Thumbprint)") }
function Import-PfxCertificate($FilePath, $Password, $CertStoreLocation) { [void]$calls.Add("$CertStoreLocation $($type::new($FilePath, $Password).HasPrivateKey)") }
. $env:SCRIPT
ConvertTo-Json -EscapeHandling EscapeNonAscii $calls`;

t.setTimeout(0);
const pwsh = join(await condaPrograms('powershell', 'powershell'), 'pwsh');
const cwd = t.testdir({ 'password.txt': `\ufeff${PASSWORD}\r\n`, 'run.ps1': RUN_SCRIPT });
const run = (program, args, options) =>
  execFileSync(program, args, { cwd, encoding: 'utf8', ...options });
const python = (script, file) => JSON.parse(run('/usr/bin/python3', ['-c', script, file]));
const read = (file) => readFileSync(join(cwd, file), 'utf8');

function powershell(SCRIPT) {
  const env = {
    ...process.env,
    SCRIPT: join(cwd, SCRIPT),
    DOTNET_ROOT: join(pwsh, '../../lib/dotnet'),
    POWERSHELL_TELEMETRY_OPTOUT: '1',
    POWERSHELL_UPDATECHECK: 'Off',
    DOTNET_SYSTEM_GLOBALIZATION_INVARIANT: '1',
  };
  return JSON.parse(run(pwsh, ['-NoProfile', '-File', 'run.ps1'], { env }));
}

function openPkcs12(base64, password) {
  const args = ['pkcs12', '-nodes', '-passin', `pass:${password}`];
  const pem = run('openssl', args, { input: Buffer.from(base64, 'base64') });
  return { hasKey: pem.includes('PRIVATE KEY'), certificate: new X509Certificate(pem) };
}

async function add(name, ...flags) {
  const { profiles } = await jsonOf(cwd, [
    'user',
    'add',
    '--format',
    FORMATS,
    ...flags,
    '--',
    name,
  ]);
  return Object.fromEntries(
    profiles.map(({ format, files, advice }) => [format, { file: files[0], files, advice }]),
  );
}

const split = [
  '--local-subnets',
  '10.1.0.0/24,10.3.0.0/16',
  '--dns',
  '10.1.0.53',
  '--domains',
  'corp.example',
];
t.match(await attempt(cwd, ['init', '--server', SERVER, ...split]), { code: 0, stderr: /^$/ });
writeFileSync(
  join(cwd, 'espgate.yaml'),
  `control: /run/espgate/none.sock\n${read('espgate.yaml')}`,
);
const ca = new X509Certificate(read('pki/ca.pem'));

t.test("the server's certificate is of the kind that all clients take", async (t) => {
  const server = new X509Certificate(read(`pki/issued/${SERVER}.pem`));
  t.match(
    run('openssl', ['x509', '-noout', '-text'], { input: server.toString() }),
    /sha256WithRSAEncryption.*2048 bit.*Server Authentication.*DNS:vpn.example.com/s,
  );
  t.ok(Date.parse(server.validTo) - Date.parse(server.validFrom) <= 825 * 86_400_000);
});

t.test('a password user', async (t) => {
  const { apple, android, windows, networkmanager } = await add(
    NAME,
    '--password-file',
    'password.txt',
  );
  t.equal(statSync(join(cwd, apple.file)).mode & 0o777, 0o600);
  const [root, vpn] = python(READ_PLIST, apple.file).PayloadContent;
  t.equal(root.PayloadContent, ca.raw.toString('base64'));
  t.hasStrict(vpn.IKEv2, {
    RemoteIdentifier: SERVER,
    ExtendedAuthEnabled: 1,
    AuthName: NAME,
    AuthPassword: PASSWORD,
  });
  t.hasStrict(JSON.parse(read(android.file)), {
    type: 'ikev2-eap',
    remote: { addr: SERVER, cert: root.PayloadContent },
    local: { eap_id: NAME, shared_secret: PASSWORD },
  });
  t.hasStrict(python(READ_KEYFILE, networkmanager.file), {
    address: SERVER,
    method: 'eap',
    user: `@#${Buffer.from(NAME).toString('hex')}`,
    password: PASSWORD,
  });
  const calls = powershell(windows.file);
  t.equal(calls[0], `Cert:\\LocalMachine\\Root ${ca.fingerprint.replaceAll(':', '')}`);
  t.match(calls.slice(2, -1), [
    /Eap .*-SplitTunneling: ?True -DnsSuffix corp.example/,
    /ECP256/,
    /10.1.0.0\/24$/,
    /10.3.0.0\/16$/,
  ]);
  t.ok(calls.at(-1).endsWith(`as ${NAME}`));
});

t.test('a certificate user', async (t) => {
  const name = `${NAME}2`;
  const { apple, android, windows, networkmanager, manual } = await add(
    name,
    '--certificate',
    '--subnets',
    '10.1.0.7',
  );
  const [, identity, vpn] = python(READ_PLIST, apple.file).PayloadContent;
  const { hasKey, certificate } = openPkcs12(identity.PayloadContent, identity.Password);
  t.same(
    [hasKey, certificate.verify(ca.publicKey), certificate.toLegacyObject().subject.CN],
    [true, true, name],
  );
  t.same(certificate.keyUsage, ['1.3.6.1.5.5.7.3.2'], 'it cannot pose as a server');
  t.equal(`DNS:${vpn.IKEv2.LocalIdentifier}`, certificate.subjectAltName);
  t.equal(vpn.IKEv2.PayloadCertificateUUID, identity.PayloadUUID);
  t.ok(
    openPkcs12(JSON.parse(read(android.file)).local.p12, android.advice.split(' ').at(-1)).hasKey,
  );
  t.ok(
    openPkcs12(
      readFileSync(join(cwd, manual.files[1]), 'base64'),
      /password (\w+)/.exec(manual.advice)[1],
    ).hasKey,
  );
  t.hasStrict(python(READ_KEYFILE, networkmanager.file), { method: 'key', virtual: 'yes' });
  t.match(powershell(windows.file).slice(1, -1), [
    /My True$/,
    /Remove/,
    /MachineCertificate/,
    /ECP256/,
    /10.1.0.7\/32$/,
  ]);
});

t.test('a command that fails changes nothing', async (t) => {
  const before = await jsonOf(cwd, ['user', 'list']);
  t.same(
    before.users.map(({ login }) => login),
    ['password', 'certificate'],
  );
  for (const [args, stderr] of [
    [['user', 'add', '--', NAME.toUpperCase()], /already/],
    [['user', 'add', SERVER, '--certificate'], /has a certificate already/],
    [['user', 'add', 'carol', '--address', '10.99.0.300'], /address/],
    [
      ['user', 'add', 'carol', '--format', 'apple', '-o', 'run.ps1'],
      /cannot be written.*not added/s,
    ],
    [['user', 'remove', SERVER], /no user/],
    [['user', 'profile', '--format', 'swanctl', '--', NAME], /--password-file/],
    [
      ['user', 'profile', '--format', 'apple', '--password-file', 'run.ps1', '--', NAME],
      /not the password/,
    ],
    [['init', '--server', SERVER], /exists already/],
    [['init', '--server', SERVER, '--pool', '10.1/33', '-o', 'new'], /pool.*nothing was written/s],
  ]) {
    t.match(await attempt(cwd, args), { code: 1, stderr }, args.join(' '));
  }
  t.same(await jsonOf(cwd, ['user', 'list']), before);
  t.same(run('ls', ['-A', 'new']), '');
});
