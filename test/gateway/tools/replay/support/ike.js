// IKE messages from RFC 7296 §3 and RFC 5282, with no code from the product.
import { createCipheriv } from 'node:crypto';
import { hex, u16, u32, udp } from '../../../../ipsec/support/packets.js';

export const [SA_INIT, AUTH, CREATE_CHILD, INFORMATIONAL] = [34, 35, 36, 37];
const SPIS = ['0102030405060708', '1112131415161718'];
const KEY = Buffer.alloc(20, 7);
const ENDS = ['192.0.2.1', '203.0.113.7'];

export const TABLE = `${SPIS},${KEY.toString('hex')},${KEY.toString('hex')},"AES-GCM-128 with 16 octet ICV [RFC5282]",,,"NONE [RFC4306]"\n`;

/** Payloads are pairs of a type and a body. */
export const notify = (type, data = '') => [41, Buffer.concat([hex('0000'), u16(type), hex(data)])];
export const identity = (text) => [35, Buffer.concat([hex('02000000'), Buffer.from(text)])];
export const OFFER = [33, hex('0000001c 01010002 0300000c 0100000c 800e0080 00000008 0400001f')];

/** The type of the first payload, and then the bytes of all. */
export function chain(payloads) {
  const link = ([, body], i) => [
    Buffer.of(payloads[i + 1]?.[0] ?? 0, 0),
    u16(4 + body.length),
    body,
  ];
  return Buffer.concat([Buffer.of(payloads[0]?.[0] ?? 0), ...payloads.flatMap(link)]);
}

function header({ exchange, response, id = 0, version = 0x20 }, first, length) {
  const kind = Buffer.of(first, version, exchange, response ? 0x20 : 0x08);
  return Buffer.concat([hex(SPIS.join('')), kind, u32(id), u32(28 + length)]);
}

function datagram({ response }, ...parts) {
  const [from, to] = response ? ENDS.toReversed() : ENDS;
  return udp({ from, to, ports: [500, 500], data: Buffer.concat(parts) });
}

export function clear(fields, content) {
  const body = content.subarray(1);
  return datagram(fields, header(fields, content[0], body.length), body);
}

/** `fields.fragment` is its number and the total. */
export function sealed(fields, content) {
  const numbers = Buffer.concat((fields.fragment ?? []).map(u16));
  const plain = Buffer.concat([content.subarray(1), Buffer.of(0)]);
  const length = 4 + numbers.length + 8 + plain.length + 16;
  const front = header(fields, fields.fragment ? 53 : 46, length);
  const aad = Buffer.concat([front, Buffer.of(content[0], 0), u16(length), numbers]);
  const iv = Buffer.alloc(8, 1);
  const nonce = Buffer.concat([KEY.subarray(16), iv]);
  const cipher = createCipheriv('aes-128-gcm', KEY.subarray(0, 16), nonce).setAAD(aad);
  return datagram(fields, aad, iv, cipher.update(plain), cipher.final(), cipher.getAuthTag());
}
