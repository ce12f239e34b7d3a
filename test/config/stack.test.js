import { createPrivateKey, randomBytes } from 'node:crypto';
import t from 'tap';
import { loadForProgram, loadVariables } from '#config/load.js';
import { derIn } from '#ipsec/pki/pem.js';
import { docExamples } from '../support/doc-examples.js';
import { Pki } from '../support/certificates.js';
import { ikeGateway, PSK, workspace } from './files.js';

const { load, onlyMistake, warnings } = workspace(t);
const file = (keys, tunnel) => `stack: userspace\n${keys}\n${ikeGateway(tunnel)}`;

t.test("the guide's example", async (t) => {
  const [{ code }] = docExamples('docs/guides/userspace.md', { language: 'yaml' });
  const { config, warnings } = load(code, { PARTNER_PSK: PSK });
  t.hasStrict(config.userspace, { port: 0, forward: [{ protocol: 'tcp', to: { port: 5432 } }] });
  t.same(warnings, []);
});

t.test('mistakes', async (t) => {
  for (const [text, message] of [
    [file('proxy: { socks: 0.0.0.0:1080 }'), /proxy.socks: other hosts could use/],
    [file('proxy: { http: "[::]:8080", user: a }'), /password is missing/],
    [file('proxy: { http: 127.0.0.1:80, user: "a:b", password: c }'), /no colon/],
    [file('forward: 127.0.0.1:80'), /not two addresses/],
    [file('forward: [{ listen: 127.0.0.1:80, to: a.test }]'), /not a host and a port/],
    [file('expose: 0.0.0.0:80=a.test:80, 0.0.0.0:80=b.test:80'), /listed twice/],
    [file('', { encap: 'raw' }), /encap: ESP without UDP needs the kernel's stack/],
    [file('', { ah: 'sha256' }), /ah: AH needs/],
    [`forward: []\n${ikeGateway()}`, /only for stack: userspace/],
  ]) {
    t.match(onlyMistake(text), message);
  }
  t.match(warnings(file('forward: 127.0.0.1:80=192.0.2.9:80')), [/outside the remote subnets/]);
});

t.test('a peer that has to call finds us on port 4500', async (t) => {
  t.equal(load(file('', { start: 'wait' })).config.userspace.port, 4500);
  t.equal(load(file('udp_port: 14500', { start: 'wait' })).config.userspace.port, 14500);
});

t.test('variables', async (t) => {
  const env = { ESPGATE_STACK: 'userspace', ESPGATE_REMOTE: '192.0.2.2', ESPGATE_PSK: PSK };
  const { config } = loadVariables({ ...env, ESPGATE_FORWARD: ' [::1]:53 = DNS.test:53/UDP, ' });
  t.strictSame(config.userspace.forward, [
    { protocol: 'udp', listen: { host: '::1', port: 53 }, to: { host: 'dns.test', port: 53 } },
  ]);
  const proxy = { ESPGATE_PROXY_SOCKS: '0.0.0.0:1080', ESPGATE_PROXY_USER: 'a' };
  t.throws(() => loadVariables({ ...env, ...proxy }), /^ESPGATE_PROXY_PASSWORD: this is not set/);
});

t.test('an object', async (t) => {
  const psk = Buffer.alloc(32, 0xff);
  const { config } = loadForProgram(
    { remote: '192.0.2.2', psk, dns: ['10.2.0.53'], ike: undefined },
    {},
  );
  t.same(config.tunnels[0].keying.credentials.secret, psk);
  t.same(config.userspace.dns, ['10.2.0.53']);
  const loop = { remote: '192.0.2.2', psk };
  loop.rekey = loop;
  t.throws(() => loadForProgram(loop, {}), /contains itself/);
  t.throws(() => loadForProgram({ remot: '192.0.2.2', psk }, {}), /did you mean remote/);
});

t.test('certificates and CRLs in place of their files', async (t) => {
  const pki = new Pki(t.testdir());
  const root = pki.authority('root');
  const [own, crl] = [root.issue('own'), root.crl()];
  const read = (keys) =>
    loadForProgram({ remote: '192.0.2.2', ...keys }, {}).config.tunnels[0].keying.credentials;
  const files = {
    cert: own.certFile,
    key: { file: own.keyFile },
    ca: root.certFile,
    crl: crl.file,
  };
  const expected = read(files);
  const pem = { cert: own.cert, key: own.key, ca: root.cert, crl: crl.pem };
  const each = (change) =>
    Object.fromEntries(Object.entries(pem).map(([key, bytes]) => [key, change(bytes)]));
  const explained = (bytes) => `subject=O = Test, CN = any\n${bytes}`;
  for (const [form, keys] of Object.entries({
    PEM: pem,
    'PEM as text': each(String),
    'explained PEM': each((bytes) => Buffer.from(explained(bytes))),
    'explained PEM as text': each(explained),
    DER: {
      cert: own.der,
      key: createPrivateKey(own.key).export({ type: 'sec1', format: 'der' }),
      ca: [new Uint8Array(root.der)],
      crl: derIn(crl.pem, 'X509 CRL'),
    },
  })) {
    const { chain, key, expiries } = read(keys);
    t.same([chain, key, expiries], [expected.chain, expected.key, expected.expiries], form);
  }
  const other = pki.authority('other');
  t.equal(read({ ...pem, ca: `${other.certFile},${root.cert}` }).authorityHashes.length, 2);
  t.throws(() => read({ ...pem, ca: Buffer.from('nonsense') }), /ca: the CA file cannot be used/);
});

t.test('manual keys as bytes', async (t) => {
  const sa = (spi) => ({ spi, key: randomBytes(16), auth_key: randomBytes(32) });
  const manual = { out: sa(1001), in: sa(1002) };
  const subnets = { local_subnets: '10.1.0.5', remote_subnets: '10.2.0.0/24' };
  const { config } = loadForProgram({ remote: '192.0.2.2', ...subnets, manual }, {});
  t.same(config.tunnels[0].keying.outbound[0].key, manual.out.key);
});
