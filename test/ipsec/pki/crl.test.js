import { createHash } from 'node:crypto';
import t from 'tap';
import { crlsIn, parseCrl } from '#ipsec/pki/crl.js';
import { CredentialCache } from '#ipsec/pki/load.js';
import { derIn } from '#ipsec/pki/pem.js';
import { Pki } from '../../support/certificates.js';
import { load } from './support.js';

const pki = new Pki(t.testdir());
const root = pki.authority('root');
const own = root.issue('own');

t.test("each serial of openssl's CRL is found, whatever its length, and no other", async (t) => {
  const serials = Array.from({ length: 600 }, (_, i) => {
    const digest = createHash('sha1').update(`${i}`).digest('hex');
    return digest.slice(0, 2 * (1 + (i % 20))).replace(/^00/, '01');
  });
  const revoked = new Set(serials.slice(0, 300));
  const { pem } = root.crl(
    [...revoked].map((hex) => ({ x509: { serialNumber: hex.toUpperCase() } })),
  );
  const crl = parseCrl(derIn(pem, 'X509 CRL')[0]);
  const asked = [...serials, '00', ...serials.map((hex) => `${hex}00`)];
  t.same(
    asked.filter((hex) => crl.serials.has(hex)),
    asked.filter((hex) => revoked.has(hex)),
  );
});

t.test('a CRL in use is parsed again only once its bytes change', async (t) => {
  const read = (pem) => crlsIn(Buffer.from(pem), new CredentialCache().digestOf([pem]))[0];
  const { pem } = root.crl();
  const first = read(pem);
  t.equal(read(pem), first);
  t.not(read(root.crl([own]).pem), first);
  const namesake = pki.authority('root');
  t.throws(
    () => load(own, [namesake], [{ pem }]),
    /not signed by the key/,
    'its signer is checked',
  );
  t.equal(read(pem), first);
});
