import { createDiffieHellman, createECDH, createHash, getDiffieHellman } from 'node:crypto';
import t from 'tap';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { GROUP_NAMES } from '#ocf/keys/operations.js';
import { openssl } from '../../support/certificates.js';
import { readJsonVectors, readVectors } from '../../support/vectors.js';
import { power, toNumber } from './conformance.js';

/** The sizes of the first value, the answer and the shared secret. */
const SIZES = {
  modp1024: [128, 128, 128],
  modp1536: [192, 192, 192],
  modp2048: [256, 256, 256],
  modp3072: [384, 384, 384],
  modp4096: [512, 512, 512],
  modp6144: [768, 768, 768],
  modp8192: [1024, 1024, 1024],
  modp2048s256: [256, 256, 256],
  ecp256: [64, 64, 32],
  ecp384: [96, 96, 48],
  ecp521: [132, 132, 66],
  ecp224bp: [56, 56, 28],
  ecp256bp: [64, 64, 32],
  ecp384bp: [96, 96, 48],
  ecp512bp: [128, 128, 64],
  x25519: [32, 32, 32],
  x448: [56, 56, 56],
  mlkem768: [1184, 1088, 32],
  mlkem1024: [1568, 1568, 32],
};

const hex = (bytes) => Buffer.from(bytes).toString('hex');
const bytesOf = (number, length) =>
  Buffer.from(number.toString(16).padStart(2 * length, '0'), 'hex');
const start = (group) => performKeyOperation({ kind: 'exchange-start', group }).result;
const answer = (group, peerValue) =>
  performKeyOperation({ kind: 'exchange-answer', group, peerValue });
const finish = (group, secret, peerValue) =>
  performKeyOperation({ kind: 'exchange-finish', group, secret, peerValue });

function isRefused(t, group, peerValue, message) {
  t.match(answer(group, peerValue), { status: 'EINVAL', message }, group);
  t.match(finish(group, start(group).secret, peerValue), { status: 'EINVAL', message }, group);
}

t.test('both ends of every group agree, in the sizes of IKEv2', async (t) => {
  for (const group of GROUP_NAMES) {
    const first = start(group);
    const { publicValue, shared } = answer(group, first.publicValue).result;
    t.same([first.publicValue.length, publicValue.length, shared.length], SIZES[group], group);
    t.equal(hex(finish(group, first.secret, publicValue).result.shared), hex(shared));
    t.not(hex(start(group).publicValue), hex(first.publicValue));
    isRefused(t, group, publicValue.subarray(1), /bytes instead of/);
  }
});

t.test("MODP groups agree with Node's, and check the range", async (t) => {
  const names = { modp1024: 2, modp1536: 5, modp2048: 14, modp3072: 15, modp4096: 16 };
  for (const [group, number] of Object.entries(names)) {
    const peer = getDiffieHellman(`modp${number}`);
    const [length] = SIZES[group];
    const { publicValue, shared } = answer(
      group,
      bytesOf(toNumber(peer.generateKeys()), length),
    ).result;
    t.equal(hex(shared), hex(peer.computeSecret(publicValue)));
    const prime = toNumber(peer.getPrime());
    for (const bad of [0n, 1n, prime - 1n, prime, prime + 2n]) {
      isRefused(t, group, bytesOf(bad, length), /out of range/);
    }
  }
  const { shared } = finish('modp2048', Buffer.of(3), bytesOf(2n, 256)).result;
  t.equal(hex(shared), hex(bytesOf(8n, 256)), 'leading zeros stay');
});

t.test("modp2048s256 is OpenSSL's group, and checks the subgroup", async (t) => {
  const input = openssl(['genpkey', '-genparam', '-algorithm', 'DHX', '-pkeyopt', 'dh_rfc5114:3']);
  const numbers = openssl(['asn1parse'], { input })
    .toString()
    .matchAll(/INTEGER +:(\w+)/g);
  const [p, g, q] = [...numbers].map(([, digits]) => BigInt(`0x${digits}`));
  const { publicValue, secret } = start('modp2048s256');
  t.ok(toNumber(secret) < q);
  t.equal(toNumber(publicValue), power(g, toNumber(secret), p));
  const peer = createDiffieHellman(bytesOf(p, 256), bytesOf(g, 256));
  const peerValue = bytesOf(toNumber(peer.generateKeys()), 256);
  t.equal(
    hex(finish('modp2048s256', secret, peerValue).result.shared),
    hex(peer.computeSecret(publicValue)),
  );
  const ofOrderSeven = [2n, 3n, 5n].map((n) => power(n, (p - 1n) / 7n, p)).find((n) => n > 1n);
  isRefused(t, 'modp2048s256', bytesOf(ofOrderSeven, 256), /outside the subgroup/);
});

t.test('points off the curve, and of small order, are refused', async (t) => {
  const curves = { ecp256: 'prime256v1', ecp384: 'secp384r1', ecp521: 'secp521r1' };
  for (const bits of [224, 256, 384, 512]) curves[`ecp${bits}bp`] = `brainpoolP${bits}r1`;
  for (const [group, curve] of Object.entries(curves)) {
    const point = createECDH(curve).generateKeys().subarray(1);
    point[point.length - 1] ^= 1;
    for (const bad of [point, Buffer.alloc(point.length)])
      isRefused(t, group, bad, /not on the curve/);
  }
  for (const point of ['00', '01'])
    isRefused(t, 'x448', Buffer.from(point.padEnd(112, '0'), 'hex'), /small order/);
  const ofOrderEight = 'e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800';
  for (const point of ['00'.repeat(32), '01'.padEnd(64, '0'), ofOrderEight]) {
    isRefused(t, 'x25519', Buffer.from(point, 'hex'), /small order/);
  }
});

t.test('ML-KEM checks the key, and rejects a changed ciphertext implicitly', async (t) => {
  for (const group of ['mlkem768', 'mlkem1024']) {
    const { publicValue, secret } = start(group);
    const unreduced = Buffer.from(publicValue);
    unreduced.writeUInt16LE(3329);
    t.match(answer(group, unreduced), { status: 'EINVAL', message: /not an ML-KEM key/ });
    const ciphertext = answer(group, publicValue).result.publicValue;
    ciphertext[0] ^= 1;
    // J(z ‖ c) of FIPS 203.
    const rejection = createHash('shake256').update(secret.subarray(-32)).update(ciphertext);
    t.equal(hex(finish(group, secret, ciphertext).result.shared), rejection.digest('hex'));
  }
});

t.test('RFC 5903', async (t) => {
  for (const { group, i, r, gix, giy, grx, gry, girx } of readJsonVectors('ecp-rfc5903.json')) {
    const name = { 19: 'ecp256', 20: 'ecp384', 21: 'ecp521' }[group];
    for (const values of [
      [i, grx + gry],
      [r, gix + giy],
    ]) {
      t.equal(
        hex(finish(name, ...values.map((each) => Buffer.from(each, 'hex'))).result.shared),
        girx,
      );
    }
  }
});

t.test('RFC 7748', async (t) => {
  const vectors = readVectors('x25519');
  t.ok(vectors.length >= 3);
  for (const { input_scalar: scalar, input_u: point, output_u: expected } of vectors) {
    const secret = Buffer.concat([scalar, Buffer.alloc(32)]);
    t.equal(hex(finish('x25519', secret, point).result.shared), hex(expected));
  }
});
