import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pkcs11 from 'pkcs11js';
import t from 'tap';
import { attachPkcs11 } from '#drivers/pkcs11/producer.js';
import { attachSoftware } from '#drivers/software/producer.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { PKI } from '../../ipsec/pki/support.js';
import { Framework } from '#ocf/framework.js';
import { parseTokenUri } from '#ocf/keys/token-uri.js';
import { filesOf, Pki } from '../../support/certificates.js';
import { SoftToken } from '../../support/soft-token.js';
import { performer, testKeyConformance } from './conformance.js';

const folder = mkdtempSync(join(tmpdir(), 'espgate-token-'));
t.teardown(() => rmSync(folder, { recursive: true }));
const token = new SoftToken(folder);
Object.assign(process.env, token.env);
const ca = new Pki(folder).authority('root');
const hq = ca.issue('hq');
const hqUri = token.import('hq', hq.key);

const framework = new Framework();
attachSoftware(framework);
const settings = { module: token.module, pin: token.pin };
attachPkcs11(framework, { pkcs11: settings });
const perform = performer(framework);
const signWith = (uri, by = perform) => {
  const scheme = { algorithm: 'ecdsa', hash: 'sha256' };
  return by({ kind: 'sign', key: { uri }, scheme, data: Buffer.of(1) });
};

function performerWith(pkcs11) {
  const other = new Framework();
  attachPkcs11(other, { pkcs11 });
  return performer(other);
}

// First, since a login holds for the whole process.
t.test('a wrong PIN is tried once, and a corrected file is read', async (t) => {
  const file = join(folder, 'pin');
  const uri = token.uri('object=hq', `pin-source=file:${file}`);
  t.match(await signWith(uri), { status: 'EIO', message: /pin-source must be a small file/ });
  t.match(await signWith(hqUri, performerWith({ module: token.module })), {
    status: 'EIO',
    message: /and the PIN/,
  });
  writeFileSync(file, 'wrong\n');
  t.match(await signWith(uri), { status: 'EIO', message: /PIN is wrong$/ });
  t.match(await signWith(uri), { status: 'EIO', message: /not tried again/ });
  writeFileSync(file, `${token.pin}\n`);
  t.equal((await signWith(uri)).status, 'ok');
});

testKeyConformance(t, {
  attach: (framework) => attachPkcs11(framework, { pkcs11: settings }),
  kinds: ['sign', 'rsa-private', 'random'],
  keyOf: (name, pem) => ({ uri: token.import(name, pem) }),
});

t.test('the token signs for IKE, and software verifies', async (t) => {
  const files = { ...filesOf(hq, { ca: [ca] }), key: Buffer.from(`${hqUri}\n`) };
  const credentials = loadCertificateCredentials(files);
  const signedOctets = Buffer.from('IKE_AUTH');
  const { operation, authOf } = credentials.sign(signedOctets, [2]);
  const auth = authOf((await perform(operation, { hardwareOnly: true })).result.signature);
  const identity = parseIdentity('O=Test, CN=hq');
  const claim = { identity, certificates: credentials.chain, auth, signedOctets };
  const { signatures } = credentials.verify(claim, Date.now(), PKI);
  const outcomes = await Promise.all(signatures.map(({ operation }) => perform(operation)));
  t.same(
    outcomes.map(({ result }) => result.isValid),
    [true],
  );
});

t.test('a URI that finds no single key says why, without its PIN', async (t) => {
  t.equal(
    (await signWith(token.uri('id=%01;type=private', `pin-value=${token.pin}`))).status,
    'ok',
  );
  const cases = [
    [token.uri('object=nobody'), /no private key matches/],
    [token.uri(), /several private keys/],
    [token.uri('serial=0'), /no token/],
  ];
  for (const [uri, message] of cases) {
    const outcome = await signWith(uri);
    t.match(outcome, { status: 'EIO', message });
    t.notMatch(outcome.message, token.pin);
  }
});

t.test('a missing or wrong library is named', async (t) => {
  t.throws(() => performerWith(undefined), /crypto.pkcs11.module/);
  t.throws(() => performerWith({ module: join(folder, 'absent.so') }), /does not exist/);
  const outcome = await signWith(hqUri, performerWith({ module: hq.certFile }));
  t.match(outcome, { status: 'EIO', message: /cannot be loaded/ });
});

t.test('a lost session is opened again', async (t) => {
  t.equal((await signWith(hqUri)).status, 'ok');
  const library = new pkcs11.PKCS11();
  library.load(token.module);
  library.C_CloseAllSessions(library.C_GetSlotList(true)[0]);
  t.equal((await signWith(hqUri)).status, 'ok');
});

t.test('bad URIs are refused without being quoted', async (t) => {
  const cases = [
    ['pkcs11:object=a?module-path=/m.so', /after its \?/],
    ['pkcs11:pin-value=SECRET', /before its \?/],
    ['pkcs11:?SECRET', /after its \?/],
    ['pkcs11:?pin-value=SECRET%', /two hex digits/],
    ['pkcs11:id=1;id=2', /twice/],
    ['pkcs11:type=cert', /must be private/],
    ['pkcs11:?pin-value=SECRET&pin-source=/p', /not both/],
  ];
  for (const [uri, problem] of cases) {
    t.throws(() => parseTokenUri(uri), problem);
    t.throws(() => parseTokenUri(uri), /^(?!.*SECRET)/);
  }
});

t.test('without pkcs11js the producer says what to install', async (t) => {
  const bare = join(folder, 'bare');
  for (const name of ['ocf', 'drivers']) {
    cpSync(join(import.meta.dirname, '../../../dist', name), join(bare, name), { recursive: true });
  }
  writeFileSync(join(bare, 'package.json'), '{ "type": "module" }');
  const script = `import('./drivers/pkcs11/producer.js')
    .then(({ attachPkcs11 }) => attachPkcs11({}, { pkcs11: { module: 'm.so' } })).catch((error) => console.log(error.message))`;
  const options = { cwd: bare, env: {}, encoding: 'utf8' };
  t.match(execFileSync(process.execPath, ['--eval', script], options), /npm install pkcs11js/);
});
