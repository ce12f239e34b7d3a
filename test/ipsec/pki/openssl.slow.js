// Our verdicts against NIST's PKITS, and against `openssl verify` on generated chains.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { parseCertificate } from '#ipsec/pki/certificate.js';
import { checkSigner, parseCrl } from '#ipsec/pki/crl.js';
import { loadCertificateCredentials } from '#ipsec/pki/load.js';
import { Pki } from '../../support/certificates.js';
import { judgeChain, load, PKI } from './support.js';

const PKITS = '/usr/lib/python3/dist-packages/cryptography_vectors/x509/PKITS_data';
const PKITS_MS = Date.parse('2020-01-01');
const folder = t.testdir();

/** What parses. The suite has some files that are malformed on purpose. */
function readAll(kind, parse) {
  return readdirSync(join(PKITS, kind)).flatMap((name) => {
    try {
      return {
        name: name.replace(/(EE)?\.cr[tl]$/, ''),
        ...parse(readFileSync(join(PKITS, kind, name))),
      };
    } catch {
      return [];
    }
  });
}

function isSignedWithin(crl, authorities) {
  try {
    checkSigner(
      crl,
      authorities.filter(({ subjectKey }) => subjectKey === crl.issuerKey),
    );
    return true;
  } catch {
    return false;
  }
}

t.test('PKITS', async (t) => {
  const [certificates, crls] = [readAll('certs', parseCertificate), readAll('crls', parseCrl)];
  const isLeaf = ({ name }) => /^(Valid|Invalid).*Test\d+$/.test(name);
  const root = certificates.find(({ name }) => name === 'TrustAnchorRootCertificate');
  const [accepted, refused, refusedIfStrict] = [[], [], []];
  for (const leaf of certificates.filter(isLeaf)) {
    const chain = new Set([leaf]);
    for (const { issuerKey } of chain) {
      for (const each of certificates)
        if (each.subjectKey === issuerKey && !isLeaf(each)) chain.add(each);
    }
    chain.delete(root);
    // As if each CRL were fetched, so that only the root need be trusted.
    const lookUp = (_, issuer) => ({
      crl: crls
        .filter((crl) => isSignedWithin(crl, [issuer]))
        .sort((a, b) => a.thisUpdateMs - b.thisUpdateMs)
        .at(-1),
    });
    const services = { ...PKI, fetcher: { lookUp } };
    const [passes, passesIfStrict] = [false, true].map((strict) => {
      const files = { ca: [root.der], crl: [], crlPolicy: { fetch: true, strict } };
      return (
        judgeChain(loadCertificateCredentials(files), [...chain], services, PKITS_MS).code === 'ok'
      );
    });
    const isValid = leaf.name.startsWith('Valid');
    if (!isValid && passesIfStrict) accepted.push(leaf.name);
    if (isValid && !passesIfStrict) (passes ? refusedIfStrict : refused).push(leaf.name);
  }
  t.ok(certificates.filter(isLeaf).length > 200);
  t.same(accepted, ['InvaliddeltaCRLTest4'], 'delta CRLs are not read');
  t.same(refused, [
    'ValidDSAParameterInheritanceTest5',
    'ValidDSASignaturesTest4',
    'ValiddeltaCRLTest5',
  ]);
  t.same(
    refusedIfStrict.map((name) => name.replace(/^Valid|Test/g, '')),
    // prettier-ignore
    [
      'BasicSelfIssuedCRLSigningKey6', 'BasicSelfIssuedNewWithOld4', 'IDPwithindirectCRL22',
      'IDPwithindirectCRL24', 'IDPwithindirectCRL25', 'SeparateCertificateandCRLKeys19', 'cRLIssuer28',
      'cRLIssuer29', 'cRLIssuer30', 'cRLIssuer33', 'onlySomeReasons18', 'onlySomeReasons19',
    ],
    "a CRL must be signed by the issuer's own key, and cover all reasons",
  );
});

t.test('generated chains get the verdict of openssl verify', async (t) => {
  const pki = new Pki(folder);
  const rarely = (...values) =>
    fc.oneof({ weight: 6, arbitrary: fc.constant(undefined) }, fc.constantFrom(...values));
  const link = fc.record({
    days: rarely([-9, -1], [1, 9]),
    isRevoked: rarely(true),
    basicConstraints: rarely('CA:FALSE', 'CA:TRUE,pathlen:0', 'CA:TRUE,pathlen:1'),
    keyUsage: rarely('cRLSign,digitalSignature'),
    nameConstraints: rarely('permitted;DNS:example.com', 'excluded;DNS:example.com'),
    policyConstraints: rarely('requireExplicitPolicy:0', 'requireExplicitPolicy:2'),
    certificatePolicies: fc.constantFrom(undefined, '1.2.3', '2.5.29.32.0'),
  });
  const [root, verdicts] = [pki.authority('root'), []];
  for (const links of fc.sample(fc.array(link, { minLength: 1, maxLength: 4 }), {
    seed: 1,
    numRuns: 30,
  })) {
    let [leaf, revoked] = [root, []];
    for (const [index, { days, isRevoked, ...drawn }] of links.entries()) {
      const extensions = JSON.parse(JSON.stringify(drawn));
      leaf =
        index < links.length - 1
          ? leaf.authority(`ca${index}`, { days, extensions })
          : leaf.issue('leaf', {
              days,
              names: ['DNS:a.example.com'],
              extensions: { certificatePolicies: drawn.certificatePolicies },
            });
      if (isRevoked && index === 0) revoked = [leaf];
    }
    const [crl, sent] = [root.crl(revoked), join(folder, 'sent.pem')];
    writeFileSync(sent, Buffer.concat(leaf.chain.map(({ cert }) => cert)));
    const verify = (...args) =>
      spawnSync('openssl', ['verify', '-CAfile', root.certFile, ...args]).status === 0;
    const theirs =
      verify('-policy_check', '-policy', 'anyPolicy', '-untrusted', sent, leaf.certFile) &&
      verify('-crl_check', '-CRLfile', crl.file, leaf.chain.at(-1).certFile);
    const { code } = judgeChain(load(root, [root], [crl]), leaf.chain);
    t.equal(code === 'ok', theirs, code);
    verdicts.push(code);
  }
  t.ok(new Set(verdicts).size >= 5, 'the chains meet most verdicts');
});
