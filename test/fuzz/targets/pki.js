// DER, certificates, CRLs, private keys and identities, from a peer and from files.
import assert from 'node:assert/strict';
import { createPrivateKey } from 'node:crypto';
import { describeIdentity, identityKey, parseIdentity } from '#ipsec/pki/identity.js';
import { CredentialError, loadCertificateCredentials } from '#ipsec/pki/load.js';
import { derIn } from '#ipsec/pki/pem.js';
import { decode, encode } from '#ocf/keys/der.js';
import { load, OCTETS, PKI } from '../../ipsec/pki/support.js';
import { joinParts, partsOf, pick } from '../support/input.js';
import { crl, middle, peer, root, us } from '../support/pki.js';

const credentials = load(peer, [root]);
const FILES = { cert: peer.cert, key: peer.key, ca: [root.cert], crl: [] };

/** A message is one printable line, and none of those that the runtime writes for a bug. */
function checkMessage(message) {
  assert.doesNotMatch(message, /\p{C}/u);
  assert.doesNotMatch(message, /Cannot read prop|is not (a function|iterable)/);
  assert.doesNotMatch(message, /" is out of range|outside (the bounds|buffer bounds)/);
}

function loadWith(files) {
  try {
    loadCertificateCredentials({ ...FILES, ...files });
  } catch (error) {
    if (!(error instanceof CredentialError)) throw error;
    checkMessage(error.message);
  }
}

function checkIdentity(identity) {
  identityKey(identity);
  assert.doesNotMatch(describeIdentity(identity), /\p{C}/u);
}

const identityIn = (part) => ({ type: part[0] ?? 0, data: part.subarray(1) });

const READERS = {
  claim(identity, auth = Buffer.of(9), ...certificates) {
    const claim = {
      ...{ identity: identityIn(identity), certificates, signedOctets: OCTETS },
      auth: { method: auth[0], data: auth.subarray(1) },
    };
    checkMessage(credentials.verify(claim, Date.now(), PKI).reason ?? '');
  },
  cert: (cert) => loadWith({ cert }),
  key: (key) => loadWith({ key }),
  ca: (ca) => loadWith({ ca: [ca] }),
  crl: (crl) => loadWith({ crl: [crl] }),
  identity: (part) => checkIdentity(identityIn(part)),
  text(part) {
    let identity;
    try {
      identity = parseIdentity(part.toString());
    } catch (error) {
      return assert.equal(error.constructor, Error, error);
    }
    checkIdentity(identity);
  },
  /** DER has one encoding of each value. */
  der(part) {
    let element;
    try {
      element = decode(part);
    } catch (error) {
      return assert.equal(error.constructor, Error, error);
    }
    assert.deepEqual(encode(element.tag, element.content), part);
  },
};

export function seeds() {
  const seed = (name, ...parts) => joinParts([Object.keys(READERS).indexOf(name)], ...parts);
  const texts = ['/O=Test/CN=us', 'O=a\\,b+CN=#0c0161', 'us.example.com', '@#0102', '2001:db8::1'];
  const ids = texts.map(parseIdentity).map(({ type, data }) => [type, ...data]);
  const proofs = [
    [14, 12, ...Buffer.from('300a06082a8648ce3d0403023006020101020101', 'hex')],
    [9, ...Buffer.alloc(64, 1)],
  ];
  return [
    ...proofs.map((auth, index) => seed('claim', ids[2 * index], auth, us.der, middle.der)),
    seed('cert', peer.der),
    seed('cert', peer.cert),
    seed('key', createPrivateKey(peer.key).export({ format: 'der', type: 'pkcs8' })),
    seed('key', 'pkcs11:token=a%20b;object=key;id=%01?pin-value=1234'),
    seed('ca', middle.der),
    seed('crl', derIn(crl.pem, 'X509 CRL')[0]),
    seed('der', root.der),
    ...ids.map((id) => seed('identity', id)),
    ...texts.map((text) => seed('text', text)),
  ];
}

export function fuzz(input) {
  const [[reader], first = Buffer.alloc(0), ...rest] = partsOf(input);
  pick(Object.values(READERS), reader)(first, ...rest);
}
