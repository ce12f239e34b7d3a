// The server's side of RADIUS, from RFC 2865, RFC 2548 and RFC 3579, for answers right and wrong.
import { createHash, createHmac } from 'node:crypto';
import { ntPasswordHash, proofsOf } from '#ipsec/eap/mschapv2-keys.js';

export const SECRET = Buffer.from('made up for RADIUS');
export const [ACCEPT, REJECT, CHALLENGE] = [2, 3, 11];
export const RADIUS = {
  host: '127.0.0.1',
  port: 1812,
  secret: SECRET,
  nasId: 'test',
  timeoutMs: 5000,
};

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const md5 = (...parts) =>
  createHash('md5')
    .update(join(...parts))
    .digest();
const attribute = ([type, value]) => join([type, 2 + Buffer.from(value).length], value);

export function attributesOf(packet) {
  const all = {};
  for (let at = 20; at < packet.length; at += packet[at + 1])
    all[packet[at]] = packet.subarray(at + 2, at + packet[at + 1]);
  return all;
}

/** `attributes` are pairs of a type and a value, or else bytes. `macKey: null` leaves the MAC out. */
export function answerTo(request, code, attributes, { secret = SECRET, macKey = secret } = {}) {
  const mac = macKey ? attribute([80, Buffer.alloc(16)]) : [];
  const body = Buffer.isBuffer(attributes) ? [attributes] : attributes.map(attribute);
  const packet = join([code, request[1], 0, 0], request.subarray(4, 20), mac, ...body);
  packet.writeUInt16BE(packet.length & 0xffff, 2);
  if (macKey) packet.set(createHmac('md5', macKey).update(packet).digest(), 22);
  packet.set(md5(packet, secret), 4);
  return packet;
}

/** MS-MPPE-Recv-Key and MS-MPPE-Send-Key. */
export function keysOf(request, msk) {
  return [17, 16].map((type, index) => {
    const salt = [0x80, index];
    const text = join([16], msk.subarray(16 * index, 16 * index + 16), Buffer.alloc(15));
    for (const start of [0, 16]) {
      const chain = start ? text.subarray(0, 16) : join(request.subarray(4, 20), salt);
      md5(SECRET, chain).forEach((byte, at) => (text[start + at] ^= byte));
    }
    return [26, join([0, 0, 1, 55], attribute([type, join(salt, text)]))];
  });
}

/** Gives `{ code, attributes, keys }` for each request of one login by MSCHAPv2. */
export function msChapServer(password) {
  const authenticator = Buffer.alloc(16, 7);
  let msk;
  const ask = (id, opCode, body) => {
    const { length } = body;
    const eap = join([1, id, 0, length + 9, 26, opCode, id, 0, length + 4], body);
    return {
      code: CHALLENGE,
      attributes: [
        [79, eap],
        [24, `state ${id}`],
      ],
    };
  };
  return (request) => {
    const { 79: eap, 24: state } = attributesOf(request);
    if (!state) return ask(50, 1, join([16], authenticator));
    if (`${state}` === 'state 51')
      return { code: ACCEPT, attributes: [], keys: keysOf(request, msk) };
    const challenges = { authenticator, peer: eap.subarray(10, 26), name: eap.subarray(59) };
    const proofs = proofsOf(ntPasswordHash(password), challenges);
    msk = proofs.msk;
    if (!proofs.ntResponse.equals(eap.subarray(34, 58))) return ask(52, 4, join('E=691 R=1'));
    return ask(51, 3, join(`S=${proofs.authenticatorResponse.toString('hex')}`));
  };
}
