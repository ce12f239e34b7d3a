import t from 'tap';
import { CIPHERS } from '#ipsec/algorithms.js';
import { decrypt, MessageCipher } from '#ipsec/ike/message/encrypted.js';
import { parseHeader } from '#ipsec/ike/message/header.js';
import { Message } from '#ipsec/ike/message/message.js';
import { PRFS } from '#ipsec/ike/message/transforms.js';
import { IkeKeys, prfPlus, seedOf } from '#ipsec/ike/negotiation/keys.js';
import { hex, range } from '../support/packets.js';
import { readJsonVectors } from '../../support/vectors.js';

const prfOf = (name) => PRFS.find(({ hash }) => name === `hmac-${hash}`);
const toHex = (...parts) => Buffer.concat(parts).toString('hex');

/** Key sizes that use up `bytes` of keying material in the two directions. */
function sizesFor(bytes) {
  return { cipher: { keyBytes: bytes / 2 - 20, saltBytes: 4 }, integrity: { keyBytes: 16 } };
}

function inOrder({ derivation, bySender: { initiator, responder }, authentication }) {
  const senders = [
    initiator.integrity,
    responder.integrity,
    initiator.encryption,
    responder.encryption,
  ];
  return toHex(derivation, ...senders, authentication.initiator, authentication.responder);
}

t.test('prf+ gives what NIST does', async (t) => {
  for (const { prf, key, seed, out } of readJsonVectors('ikev2-kdf.json').prfPlus) {
    t.equal(toHex(prfPlus(prfOf(prf), hex(key), [hex(seed)], out.length / 2)), out, prf);
  }
});

t.test('the keys of IKE SAs and Child SAs are the published ones', async (t) => {
  for (const vector of readJsonVectors('ikev2-kdf.json').full) {
    const prf = prfOf(vector.prf);
    const length = vector.dkm.length / 2;
    const suite = { prf, ...sizesFor(length - 3 * prf.outputBytes) };
    const nonces = { initiator: hex(vector.ni), responder: hex(vector.nr) };
    const spis = { initiator: vector.spiI, responder: vector.spiR };
    const keys = IkeKeys.first(suite, hex(vector.gir), nonces, spis);
    t.equal(inOrder(keys), vector.dkm);

    const forChild = (...secrets) => {
      const { initiator, responder } = keys.forChild(sizesFor(length), seedOf(nonces, secrets));
      return toHex(
        initiator.encryption,
        initiator.integrity,
        responder.encryption,
        responder.integrity,
      );
    };
    t.equal(forChild(), vector.dkmChild);
    t.equal(forChild(hex(vector.girNew)), vector.dkmChildDh);

    const seed = [hex(vector.ni + vector.nr + vector.spiI + vector.spiR)];
    t.equal(
      inOrder(keys.next(suite, [hex(vector.girNew)], nonces, spis)),
      toHex(prfPlus(prf, hex(vector.skeyseedRekey), seed, length)),
    );
  }
});

t.test(
  'the ChaCha20-Poly1305 message of RFC 7634 appendix B opens, and no variant of it',
  async (t) => {
    const datagram = hex(
      'c0c1c2c3c4c5c6c7 d0d1d2d3d4d5d6d7 2e202500 00000009 00000045 29000029 1011121314151617' +
        '610394701f8d017f7c12924889 6b71bfe25236efd7cdc67066906315b2',
    );
    const cipher = new MessageCipher(
      { cipher: CIPHERS.find(({ keyword }) => keyword === 'chacha20poly1305') },
      { encryption: Buffer.from(range(36, 0x80)) },
    );
    const header = parseHeader(datagram);
    t.match(header, { exchange: 37, messageId: 9 });
    const { payloads } = new Message(header, decrypt(header, datagram, cipher));
    t.equal(toHex(payloads.notification(16385).data), '0000000a');

    const opens = (at) =>
      typeof decrypt(
        header,
        datagram.map((byte, index) => byte ^ (index === at)),
        cipher,
      ) !== 'string';
    t.same(range(datagram.length).filter(opens), []);
  },
);
