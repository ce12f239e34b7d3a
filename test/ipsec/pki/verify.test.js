import t from 'tap';
import { DAY_MS, Pki } from '../../support/certificates.js';
import { claimOf, judge, load, PKI } from './support.js';

const pki = new Pki(t.testdir());
const root = pki.authority('root');
const middle = root.authority('middle', {
  extensions: { basicConstraints: 'critical,CA:TRUE,pathlen:0' },
});
const names = [
  'DNS:peer.example.com',
  'DNS:*.example.net',
  'email:peer@example.com',
  'IP:192.0.2.7',
  'IP:2001:db8::7',
];
const peer = middle.issue('peer', { names });
const us = root.issue('us');
const credentials = load(us, [root]);

function gives(t, claim, code, reason, by = credentials) {
  t.match(judge(by, claim), { code: new RegExp(`^${code}$`), ...(reason && { reason }) });
}

t.test('the identity must be the subject or an alternative name, type and all', async (t) => {
  for (const id of [
    'O=test, CN=PEER',
    'Peer.example.com',
    'peer@example.com',
    '192.0.2.7',
    '2001:db8::7',
  ]) {
    gives(t, claimOf(peer, id), 'ok');
  }
  for (const id of [
    'peer',
    'CN=peer',
    'a.example.net',
    'fqdn:192.0.2.7',
    'email:peer.example.com',
  ]) {
    gives(t, claimOf(peer, id), 'certificate_identity', /names only dn "O=Test, CN=peer", fqdn/);
  }
});

t.test('the chain must reach ca', async (t) => {
  const sending = (...chain) => ({ ...claimOf(peer), certificates: chain.map(({ der }) => der) });
  gives(t, sending(peer, us, root, middle), 'ok');
  gives(t, sending(peer), 'certificate_untrusted', /issued by "O=Test, CN=middle"/);
  gives(t, sending(peer), 'ok', undefined, load(us, [middle]));
  gives(t, sending(), 'certificate_missing');
  gives(t, sending(peer, middle, root), 'certificate_untrusted', /self-signed/, load(us, [us]));
  gives(
    t,
    { ...claimOf(us), ...sending(peer, middle), auth: claimOf(us).auth },
    'signature_invalid',
  );
});

t.test('a CA with the same name is another CA', async (t) => {
  const namesake = pki.authority('root');
  const stranger = namesake.issue('stranger', { extensions: { authorityKeyIdentifier: 'none' } });
  const claim = claimOf(stranger);
  gives(t, claim, 'certificate_untrusted', /not signed by the key of "O=Test, CN=root"/);
  gives(t, { ...claim, certificates: [stranger.der, namesake.der] }, 'certificate_untrusted');
  t.match(credentials.recheck(claim.certificates, Date.now(), 0, PKI), {
    code: 'certificate_untrusted',
  });
  gives(t, claim, 'ok', undefined, load(us, [root, namesake]));
});

t.test('dates hold to the second, for every link', async (t) => {
  const brief = root.issue('brief', { days: [1, 2] });
  const [from, to] = [brief.x509.validFrom, brief.x509.validTo].map(Date.parse);
  const codes = [from - 1, from, to, to + 1].map(
    (ms) => judge(credentials, claimOf(brief), ms).code,
  );
  t.same(codes, ['certificate_not_yet_valid', 'ok', 'ok', 'certificate_expired']);
  const old = root.authority('old', { days: [-9, -1] });
  const claim = claimOf(old.issue('lasting', { days: [-9, 20_000] }));
  gives(t, claim, 'certificate_expired', /"O=Test, CN=old" expired on 20/);
  gives(t, claim, 'certificate_expired', undefined, load(us, [old]));
});

t.test('what a certificate may be used for', async (t) => {
  const having = (extensions) => claimOf(root.issue('leaf', { extensions }));
  gives(
    t,
    having({ keyUsage: 'critical,digitalSignature', extendedKeyUsage: 'critical,ipsecIKE' }),
    'ok',
  );
  gives(t, having({ keyUsage: 'keyAgreement' }), 'certificate_usage', /digitalSignature/);
  gives(t, having({ extendedKeyUsage: 'codeSigning' }), 'certificate_usage', /not for IKE/);
  gives(t, having({ '1.2.3.4': 'critical,ASN1:NULL' }), 'certificate_unsupported', /1\.2\.3\.4/);
  gives(t, claimOf(us.issue('leaf')), 'certificate_usage', /CN=us" may not issue/);
  const lame = root.authority('lame', { extensions: { keyUsage: 'cRLSign' } });
  gives(t, claimOf(lame.issue('leaf')), 'certificate_usage', /CN=lame" may not issue/);
  gives(
    t,
    claimOf(middle.authority('deep').issue('leaf')),
    'certificate_constraint',
    /allows fewer/,
  );
});

t.test('weak keys and hashes', async (t) => {
  const made = (options) => claimOf(root.issue('leaf', options));
  gives(t, made({ key: 'rsa1024' }), 'certificate_weak', /1024 bits/);
  gives(t, made({ key: 'secp224r1' }), 'certificate_weak', /curve/);
  gives(t, made({ hash: 'sha1' }), 'certificate_weak', /SHA-1/);
  const aged = pki.authority('aged', { hash: 'sha1' });
  gives(t, claimOf(aged.issue('leaf')), 'ok', undefined, load(us, [aged]));
});

t.test('name constraints', async (t) => {
  const nameConstraints = [
    'critical,permitted;DNS:example.com,excluded;DNS:hq.example.com,permitted;email:example.com',
    'permitted;IP:192.0.2.0/255.255.255.0,permitted;dirName:test_directory,permitted;URI:example.com',
  ].join();
  const bound = root.authority('bound', { extensions: { nameConstraints } });
  const good = [
    'DNS:example.com',
    'DNS:a.EXAMPLE.com',
    'email:a@example.com',
    'IP:192.0.2.9',
    'URI:https://example.com',
  ];
  gives(t, claimOf(bound.issue('leaf', { names: good })), 'ok');
  const bad = [
    'DNS:badexample.com',
    'DNS:a.hq.example.com',
    'email:a@b.example.com',
    'IP:192.0.3.9',
    'IP:::1',
    'URI:https://example.net',
  ];
  for (const options of [
    ...bad.map((name) => ({ names: [name] })),
    { subject: '/O=Tested/CN=leaf' },
  ]) {
    gives(t, claimOf(bound.issue('leaf', options)), 'certificate_constraint', /do not allow/);
  }
});

t.test('revocation', async (t) => {
  const { certificates } = judge(credentials, claimOf(peer));
  const unrelated = load(us, [root, middle], [root.crl([us]), middle.crl([middle])]);
  t.match(judge(unrelated, claimOf(peer)), { code: 'ok', warnings: { length: 0 } });
  t.same(Object.keys(unrelated.recheck(certificates, Date.now(), 0, PKI)), ['notAfterMs']);
  const stale = root.crl([middle], { days: [-9, -1] });
  for (const [ca, crl] of [
    [[root], stale],
    [[root, middle], stale],
    [[middle], middle.crl([peer])],
    [[root], { pem: Buffer.from(stale.pem.toString().replaceAll('X509 CRL', 'CRL')) }],
  ]) {
    const revoking = load(us, ca, [crl]);
    gives(t, claimOf(peer), 'certificate_revoked', undefined, revoking);
    t.match(revoking.recheck(certificates, Date.now(), 0, PKI), { code: 'certificate_revoked' });
  }
  const { warnings } = judge(load(us, [root], [stale]), claimOf(us), Date.now() + DAY_MS);
  t.match(warnings, { length: 1, 0: /CRL of "O=Test, CN=root" expired/ });
  t.match(load(us, [us]).recheck(certificates, Date.now(), 0, PKI), {
    code: 'certificate_untrusted',
  });
});

t.test('a pinned certificate is trusted alone, sent or not', async (t) => {
  const pinning = load(us, [peer]);
  gives(t, claimOf(peer), 'ok', undefined, pinning);
  const unsent = judge(pinning, { ...claimOf(peer, '192.0.2.7'), certificates: [] });
  t.same(
    [unsent.code, pinning.recheck(unsent.certificates, Date.now(), 0, PKI).code],
    ['ok', undefined],
  );
  gives(t, claimOf(middle.issue('peer')), 'certificate_untrusted', undefined, pinning);
  gives(t, claimOf(peer.issue('child')), 'certificate_usage', undefined, pinning);
  t.equal(judge(pinning, claimOf(peer), Date.now() + 400 * DAY_MS).code, 'certificate_expired');
});

t.test('certificates that all name each other end the search', async (t) => {
  const loop = pki.authority('loop');
  const claim = { ...claimOf(loop), certificates: Array(10_000).fill(loop.der) };
  gives(t, claim, 'certificate_untrusted');
});

t.test('no changed byte of a certificate passes or throws', async (t) => {
  const claim = claimOf(us);
  const codes = new Set();
  for (const [index, byte] of us.der.entries()) {
    for (const der of [us.der.with(index, byte ^ (1 << (index % 8))), us.der.subarray(0, index)]) {
      codes.add(judge(credentials, { ...claim, certificates: [der] }).code);
    }
  }
  t.notOk(codes.has('ok'));
  t.ok(codes.has('certificate_malformed') && codes.has('certificate_untrusted'));
});
