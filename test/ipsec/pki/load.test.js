import { constants, createHash, createPrivateKey, sign, verify } from 'node:crypto';
import t from 'tap';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { formatIdentity } from '#ipsec/pki/identity.js';
import { CredentialCache, loadCertificateCredentials } from '#ipsec/pki/load.js';
import { filesOf, openssl, Pki } from '../../support/certificates.js';
import { claimOf, judge, load, OCTETS } from './support.js';

/** RFC 7427 appendix A, each after its length. PSS is without its default trailer, as DER asks. */
const PREFIX = {
  rsaSha1: '0f300d06092a864886f70d0101050500',
  rsaSha256: '0f300d06092a864886f70d01010b0500',
  ecdsaSha256: '0c300a06082a8648ce3d040302',
  ecdsaSha384: '0c300a06082a8648ce3d040303',
  ecdsaSha512: '0c300a06082a8648ce3d040304',
  pssSha1: '0f300d06092a864886f70d01010a3000',
  pssSha256:
    '43304106092a864886f70d01010a3034a00f300d06096086480165030402010500' +
    'a11c301a06092a864886f70d010108300d06096086480165030402010500a203020120',
};
const PSS = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
const RAW = { dsaEncoding: 'ieee-p1363' };

const pki = new Pki(t.testdir());
const root = pki.authority('root');
const rsa = root.authority('rsa', { key: 'rsa2048' });
const p256 = rsa.issue('p256', { pss: true });
const [p384, p521] = ['P-384', 'P-521'].map((key) => rsa.issue(key, { key, hash: 'sha512' }));
const rsaLeaf = root.issue('leaf', { key: rsa.key.toString() });
const files = filesOf(p256, { ca: [root] });

t.test('we sign as the peer can verify, and take the same from it', async (t) => {
  const cases = [
    [rsaLeaf, [], 1, '', 'sha1', {}],
    [rsaLeaf, [1, 2, 3, 4], 14, PREFIX.pssSha256, 'sha256', PSS],
    [p256, [], 9, '', 'sha256', RAW],
    [p384, [], 10, '', 'sha384', RAW],
    [p521, [5], 11, '', 'sha512', RAW],
    [p256, [4, 2], 14, PREFIX.ecdsaSha256, 'sha256', {}],
    [p384, [2, 3, 4], 14, PREFIX.ecdsaSha384, 'sha384', {}],
    [p256, [4], 14, PREFIX.ecdsaSha512, 'sha512', {}],
  ];
  for (const [own, hashIds, method, prefix, hash, options] of cases) {
    const credentials = load(own, [root]);
    const { operation, authOf } = credentials.sign(OCTETS, hashIds);
    const auth = authOf(performKeyOperation(operation).result.signature);
    const key = { key: own.key, ...options };
    t.same([auth.method, auth.data.toString('hex', 0, prefix.length / 2)], [method, prefix]);
    t.ok(verify(hash, OCTETS, key, auth.data.subarray(prefix.length / 2)));
    const data = Buffer.concat([Buffer.from(prefix, 'hex'), sign(hash, OCTETS, key)]);
    const claim = { ...claimOf(own), auth: { method, data } };
    t.equal(judge(credentials, claim).code, 'ok');
    t.equal(judge(credentials, { ...claim, signedOctets: Buffer.of(1) }).code, 'signature_invalid');
  }
});

t.test('Ed25519 signs certificates and AUTH, for a peer that announces it', async (t) => {
  const ca = new Pki(t.testdir()).authority('edwards', { key: 'ed25519' });
  const own = ca.issue('hq', { key: 'ed25519', names: ['DNS:hq.example.com'] });
  const credentials = load(own, [ca]);
  t.match(credentials.sign(OCTETS, [2, 3, 4]), { code: 'authentication_method' });
  const { operation, authOf } = credentials.sign(OCTETS, [5]);
  const auth = authOf(performKeyOperation(operation).result.signature);
  t.equal(
    auth.data.toString('hex'),
    `07300506032b6570${sign(null, OCTETS, own.key).toString('hex')}`,
  );
  const claim = {
    identity: credentials.subject,
    certificates: [own.der],
    auth,
    signedOctets: OCTETS,
  };
  t.equal(judge(credentials, claim).code, 'ok');
  t.equal(judge(credentials, { ...claim, signedOctets: Buffer.of(1) }).code, 'signature_invalid');
  t.equal(
    judge(credentials, { ...claim, auth: { ...auth, method: 9 } }).code,
    'authentication_method',
  );
});

t.test('other proofs', async (t) => {
  const withRfcTrailer = `483046${PREFIX.pssSha256.slice(6).replace('3034', '3039')}a303020101`;
  const cases = [
    [14, PREFIX.rsaSha256, 'sha256', {}, 'ok'],
    [14, withRfcTrailer, 'sha256', PSS, 'ok'],
    [14, PREFIX.rsaSha1, 'sha1', {}, 'authentication_method'],
    [14, PREFIX.pssSha1, 'sha1', { ...PSS, saltLength: 20 }, 'authentication_method'],
    [14, PREFIX.ecdsaSha256, 'sha256', {}, 'signature_invalid'],
    [14, 'ff', 'sha256', {}, 'authentication_method'],
    [9, '', 'sha256', {}, 'authentication_method'],
    [2, '', 'sha1', {}, 'authentication_method'],
  ];
  for (const [method, prefix, hash, options, code] of cases) {
    const signature = sign(hash, OCTETS, { key: rsa.key, ...options });
    const auth = { method, data: Buffer.concat([Buffer.from(prefix, 'hex'), signature]) };
    t.equal(judge(load(p256, [root]), { ...claimOf(rsaLeaf), auth }).code, code, prefix);
  }
});

t.test('of an old and a renewed intermediate, the renewed one is sent', async (t) => {
  const old = root.authority('rsa', { key: rsa.key.toString(), days: [-30, -1] });
  const orders = [
    [old, rsa],
    [rsa, old],
  ];
  for (const intermediates of orders) {
    const ca = [root, ...intermediates].map(({ cert }) => cert);
    const { chain } = loadCertificateCredentials({ cert: p256.cert, key: p256.key, ca, crl: [] });
    t.same(
      chain.map((der) => Buffer.from(der)),
      [p256.der, rsa.der],
    );
  }
});

t.test('files may be DER, and the chain is completed from ca', async (t) => {
  const crl = root.crl();
  const credentials = loadCertificateCredentials({
    cert: p256.der,
    key: createPrivateKey(p256.key).export({ format: 'der', type: 'sec1' }),
    ca: [Buffer.concat([Buffer.from('0 a comment\r\n'), root.cert, rsa.cert])],
    crl: [openssl(['crl', '-in', crl.file, '-outform', 'der'])],
  });
  const hex = (list) => list.map((bytes) => Buffer.from(bytes).toString('hex'));
  t.same(hex(credentials.chain), hex([p256.der, rsa.der]));
  t.equal(formatIdentity(credentials.subject), 'O=Test, CN=p256');
  const hashOf = ({ x509 }) =>
    createHash('sha1')
      .update(x509.publicKey.export({ format: 'der', type: 'spki' }))
      .digest();
  t.same(hex(credentials.authorityHashes), hex([root, rsa].map(hashOf)));
  t.same(
    credentials.expiries.map(({ role }) => role),
    ['cert', 'cert', 'ca', 'ca', 'crl'],
  );
  t.equal(credentials.expiries[0].epochMs, Date.parse(p256.x509.validTo));
});

t.test('each mistake names its file and problem', async (t) => {
  const locked = (format) =>
    createPrivateKey(p256.key).export({
      format,
      type: 'pkcs8',
      cipher: 'aes-128-cbc',
      passphrase: 'x',
    });
  const lame = pki.authority('root', { extensions: { keyUsage: 'keyCertSign' } });
  const cases = [
    [{ key: p384.key }, 'key', /does not belong to the certificate "O=Test, CN=p256"/],
    [{ key: rsa.key }, 'key', /does not belong/],
    [{ key: Buffer.from(locked('pem')) }, 'key', /encrypted/],
    [{ key: locked('der') }, 'key', /encrypted/],
    [{ key: p256.cert }, 'key', /not a private key/],
    [{ key: Buffer.from('pkcs11:label=hq') }, 'key', /may have only token/],
    [{ cert: p256.key }, 'cert', /BEGIN CERTIFICATE/],
    [{ cert: p256.cert.subarray(0, 200) }, 'cert', /END CERTIFICATE/],
    [{ cert: root.issue('edwards', { key: 'ed448' }).cert }, 'cert', /Ed448/],
    [{ ca: [root.cert, root.der.subarray(0, 99)] }, 'ca', /malformed/, 1],
    [{ crl: [root.der] }, 'crl', /not a CRL/],
    [{ crl: [rsa.crl().pem] }, 'crl', /"O=Test, CN=rsa" is not in ca/],
    [{ crl: [root.crl().pem, lame.crl().pem] }, 'crl', /not signed by the key/, 1],
    [{ ca: [lame.cert], crl: [lame.crl().pem] }, 'crl', /cRLSign/],
    [{ crl: [root.crl([], { hash: 'sha1' }).pem] }, 'crl', /SHA-1/],
    [{ crl: [root.crl([], { extensions: { '2.5.29.27': 'ASN1:INT:1' } }).pem] }, 'crl', /delta/],
  ];
  for (const [change, field, message, index = 0] of cases) {
    t.throws(() => loadCertificateCredentials({ ...files, ...change }), { field, message, index });
  }
});

t.test('tunnels share what is equal', async (t) => {
  const cache = new CredentialCache();
  const loadWith = (change) => loadCertificateCredentials({ ...files, ...change }, cache);
  const first = loadWith({});
  t.equal(loadWith({ ca: [Buffer.from(root.cert)] }), first);
  const other = loadWith(filesOf(p384, { ca: [root] }));
  t.equal(other.authorityHashes, first.authorityHashes);
  t.equal(loadCertificateCredentials(files).fingerprint, first.fingerprint);
  const all = [first, other, loadWith({ crl: [root.crl().pem] }), loadWith({ ca: [rsa.cert] })];
  t.equal(new Set(all.map(({ fingerprint }) => fingerprint)).size, 4);
});
