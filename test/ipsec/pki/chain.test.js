// Valid chains that OpenSSL would refuse if it were asked naively, and bad ones that it would take.
import t from 'tap';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { DAY_MS, Pki } from '../../support/certificates.js';
import { judgeChain, load, PKI } from './support.js';

const pki = new Pki(t.testdir());
const root = pki.authority('root');
const middle = root.authority('middle');
const [us, peer] = [root.issue('us'), middle.issue('peer')];
const codeOf = (chain, ...files) => judgeChain(load(us, ...files), chain).code;
const again = (holder) => ({ key: holder.key.toString() });

t.test('a renewed CA vouches for a certificate that names its old serial number', async (t) => {
  const extensions = { authorityKeyIdentifier: 'keyid,issuer:always' };
  t.equal(codeOf([root.issue('leaf', { extensions })], [pki.authority('root', again(root))]), 'ok');
});

t.test('a CA that is revoked or expired gives way to its reissue', async (t) => {
  const expired = root.authority('middle', { ...again(middle), days: [-9, -1] });
  const reissued = root.authority('middle', again(middle));
  const crls = [root.crl([middle])];
  t.equal(codeOf([peer, expired, middle], [root]), 'ok');
  t.equal(codeOf([peer, middle, reissued], [root], crls), 'ok');
  t.equal(codeOf([peer, middle, expired], [root], crls), 'certificate_revoked');
});

t.test('CAs that certify each other are trusted without a root', async (t) => {
  const cross = middle.authority('root', again(root));
  t.equal(codeOf([peer], [middle, cross]), 'ok');
});

t.test("a leaf may have its CA's name, but not escape its constraints by that", async (t) => {
  const bare = { extensions: { subjectKeyIdentifier: 'none', authorityKeyIdentifier: 'none' } };
  const twin = root.issue('root', bare);
  t.equal(codeOf([twin], [root]), 'ok');
  t.equal(codeOf([twin], [root], [root.crl([twin])]), 'certificate_revoked');
  t.equal(codeOf([pki.make('root', bare)], [root]), 'certificate_untrusted');
  const nameConstraints = 'permitted;DNS:example.com';
  const bound = pki.authority('bound', { extensions: { nameConstraints } });
  t.not(codeOf([bound.issue('bound', { ...bare, names: ['DNS:example.net'] })], [bound]), 'ok');
  t.equal(codeOf([bound.issue('john.doe')], [bound]), 'ok', 'a CN is no host name');
});

t.test('a pinned peer is no CA, whatever its key usage', async (t) => {
  const pinned = pki.make('pinned', { extensions: { keyUsage: 'digitalSignature,keyCertSign' } });
  t.equal(codeOf([pinned], [pinned]), 'ok');
  t.equal(codeOf([pinned.issue('child')], [pinned]), 'certificate_usage');
});

t.test('a policy that a CA demands is checked', async (t) => {
  const certificatePolicies = '1.2.3.4';
  const policyConstraints = 'critical,requireExplicitPolicy:0';
  const ca = root.authority('ca', { extensions: { certificatePolicies, policyConstraints } });
  t.equal(codeOf(ca.issue('a', { extensions: { certificatePolicies } }).chain, [root]), 'ok');
  t.equal(codeOf(ca.issue('b').chain, [root]), 'certificate_constraint');
});

t.test('crl_strict wants a current CRL for each certificate below the anchor', async (t) => {
  const [ofRoot, ofMiddle] = [root.crl(), middle.crl()];
  const stale = middle.crl([], { days: [-9, -1] });
  const onlyCas = middle.crl([], {
    extensions: { issuingDistributionPoint: 'critical,onlyCA:TRUE' },
  });
  const cases = [
    [[ofRoot, ofMiddle], 'ok'],
    [[ofRoot, stale, ofMiddle], 'ok'],
    [[ofRoot], 'crl_missing'],
    [[ofMiddle], 'crl_missing'],
    [[ofRoot, onlyCas], 'crl_missing'],
    [[ofRoot, stale], 'crl_stale'],
  ];
  for (const [crls, code] of cases) {
    t.equal(codeOf([peer], [root, middle], crls, { strict: true }), code);
    t.equal(codeOf([peer], [root, middle], crls), 'ok');
  }
  t.equal(codeOf([peer], [middle], [ofMiddle], { strict: true }), 'ok');
  t.equal(codeOf([peer], [peer], [], { strict: true }), 'ok');
  t.match(load(us, [middle], [onlyCas]).crlWarnings, [/CN=middle" covers only CAs/]);
  t.same(load(us, [middle], [onlyCas, ofMiddle]).crlWarnings, []);
});

t.test('a certificate near its end draws a warning', async (t) => {
  const endMs = Date.parse(peer.x509.validTo);
  const warningsAt = (days) =>
    judgeChain(load(us, [root]), peer.chain, PKI, endMs - days * DAY_MS).warnings;
  t.same(warningsAt(31), []);
  t.match(warningsAt(29), [/the peer's certificate "O=Test, CN=peer" expires on 20/]);
});

t.test('a reload asks OpenSSL again only if ca has changed', async (t) => {
  const { certificates } = judgeChain(load(us, [root]), peer.chain);
  const unasked = { validator: { validate: () => t.fail('asked') } };
  const after = (services, ...files) =>
    load(us, ...files).recheck(certificates, Date.now(), 0, services).code;
  t.equal(after(unasked, [root], [root.crl([us])]), undefined);
  t.equal(after(PKI, [root], [root.crl([middle])]), 'certificate_revoked');
  t.equal(after(PKI, [us]), 'certificate_untrusted');
});

t.test('an end may lack a certificate of its own, or a CA', async (t) => {
  const client = loadCertificateCredentials({ ca: [root.cert], crl: [] });
  t.equal(judgeChain(client, peer.chain).code, 'ok');
  t.equal(client.sign(Buffer.of(1), []).code, 'certificate_missing');
  t.equal(codeOf([peer, middle, root], []), 'certificate_untrusted');
});
