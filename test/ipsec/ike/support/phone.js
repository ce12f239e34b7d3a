// A stand-in for the client that is built into a phone or laptop. It is written from RFC 7296, shares
// no code with ipsec/ike, sits behind a NAT, and proves itself with a pre-shared key.
import { createCipheriv, createDecipheriv, createHash, createHmac } from 'node:crypto';
import { Address6 } from 'ip-address';
import { addressBytes, hex, NONE, range, u16, u32 } from '../../support/packets.js';
import { G } from './pair.js';
import {
  AUTH,
  bodyOf,
  CREATE,
  decode,
  DELETE_IKE_SA,
  deleteOf,
  encode,
  errorsOf,
  INFO,
  INIT,
  join,
  keyShare,
  notify,
  rekeyOf,
  sized,
  Type,
} from './script.js';
import { SECRET } from './site.js';

export const CP = 47;
const [IKE, ESP] = [1, 3];
const [INVALID_KE_PAYLOAD, INITIAL_CONTACT, NAT_SOURCE, NAT_DESTINATION] = [
  17, 16384, 16388, 16389,
];
const MARKER = Buffer.alloc(4);

/** Type, id and key length, from IANA's registry. */
// prettier-ignore
const TRANSFORMS = {
  des: [1, 2], '3des': [1, 3], null: [1, 11], chacha: [1, 28],
  ...Object.fromEntries(Object.entries({ aes: 12, ctr: 13, gcm: 20, camellia: 23 }).flatMap(
    ([name, id]) => [128, 192, 256].map((bits) => [name + bits, [1, id, bits]]))),
  prfsha1: [2, 2], prfxcbc: [2, 4], prfsha256: [2, 5], prfsha384: [2, 6], prfsha512: [2, 7], prfcmac: [2, 8],
  sha1: [3, 2], xcbc: [3, 5], cmac: [3, 8], sha256: [3, 12], sha384: [3, 13], sha512: [3, 14],
  ...Object.fromEntries([2, 5, 14, 15, 16, 19, 20, 21, 31].map((group) => [`g${group}`, [4, group]])),
  noesn: [5, 0],
};
const HASH_BYTES = { sha256: 32, sha384: 48, sha512: 64 };

function transformOf(name) {
  const [type, id, bits] = TRANSFORMS[name];
  return join([type, 0], u16(id), bits ? join(hex('800e'), u16(bits)) : NONE);
}

/** Each proposal is a list of the names above, with spaces between them. */
function saPayload(protocol, spi, proposals) {
  const chained = (more, bodies) =>
    bodies.map((body, index) => sized(index < bodies.length - 1 ? more : 0, body));
  const bodies = proposals.map((text, index) => {
    const names = [...text.split(' '), ...(protocol === ESP ? ['noesn'] : [])];
    const head = [index + 1, protocol, spi.length, names.length];
    return join(head, spi, ...chained(3, names.map(transformOf)));
  });
  return [Type.sa, join(...chained(2, bodies))];
}

function readProposals(bytes) {
  if (bytes.length === 0) return [];
  const [end, start] = [bytes.readUInt16BE(2), 8 + bytes[6]];
  const names = decode(3, bytes.subarray(start, end)).map(([, body]) =>
    Object.keys(TRANSFORMS).find((name) => transformOf(name).equals(body)),
  );
  const proposal = { spi: bytes.subarray(8, start), names: names.filter((one) => one !== 'noesn') };
  return [proposal, ...readProposals(bytes.subarray(end))];
}

function addressOf(bytes) {
  if (bytes.length === 4) return bytes.join('.');
  return Address6.fromUnsignedByteArray([...bytes.subarray(0, 16)]).correctForm();
}

function everything(type, families) {
  const one = (bytes) =>
    join(
      [bytes === 4 ? 7 : 8, 0],
      u16(8 + 2 * bytes),
      hex('0000 ffff'),
      Buffer.alloc(bytes),
      Buffer.alloc(bytes, 255),
    );
  return [type, join([families.length, 0, 0, 0], ...families.map((f) => one(f === 4 ? 4 : 16)))];
}

/** As `first-last`. */
function readRanges(bytes) {
  if (!bytes?.length) return [];
  const size = (bytes.readUInt16BE(2) - 8) / 2;
  const ends = [8, 8 + size].map((at) => addressOf(bytes.subarray(at, at + size)));
  return [ends.join('-'), ...readRanges(bytes.subarray(8 + 2 * size))];
}

/** Each attribute is a type, or a type and an address. */
function cfgRequest(attributes) {
  const field = ([type, address]) => {
    const value = address ? addressBytes(address) : NONE;
    return join(u16(type), u16(value.length), value);
  };
  return [CP, join([1, 0, 0, 0], ...attributes.map((one) => field([one].flat())))];
}

function readAttributes(bytes) {
  if (!bytes?.length) return [];
  const end = 4 + bytes.readUInt16BE(2);
  return [[bytes.readUInt16BE(0), bytes.subarray(4, end)], ...readAttributes(bytes.subarray(end))];
}

/** What a response to IKE_AUTH or CREATE_CHILD_SA gives. */
function outcomeOf(response) {
  const attributes = readAttributes(bodyOf(response, CP)?.subarray(4));
  const values = (...types) =>
    attributes.filter(([type]) => types.includes(type)).map(([, v]) => v);
  return {
    errors: errorsOf(response),
    chosen: readProposals(bodyOf(response, Type.sa) ?? NONE)[0]?.names.join(' '),
    addresses: values(1, 8).map(addressOf),
    servers: values(3, 10).map(addressOf),
    domains: values(25).map(String),
    sources: readRanges(bodyOf(response, Type.tsi)?.subarray(4)),
    routes: readRanges(bodyOf(response, Type.tsr)?.subarray(4)),
  };
}

/** The keys and messages of one IKE SA that we began. */
class IkeSa {
  nextId = 0;

  /** `seedOf` takes the PRF, and gives SKEYSEED (RFC 7296 §2.14, §2.18). */
  constructor(spis, names, nonces, seedOf) {
    const named = (type) => names.find((name) => TRANSFORMS[name][0] === type);
    Object.assign(this, { spis, integrity: named(3), bits: TRANSFORMS[named(1)][2] });
    const hash = named(2).slice('prf'.length);
    this.prf = (key, ...data) =>
      createHmac(hash, key)
        .update(join(...data))
        .digest();
    const [seed, blocks] = [seedOf(this.prf), [NONE]];
    for (const round of range(12, 1))
      blocks.push(this.prf(seed, blocks.at(-1), nonces, spis, [round]));
    let stream = join(...blocks);
    const take = (length) => {
      const key = stream.subarray(0, length);
      stream = stream.subarray(length);
      return key;
    };
    const [p, a] = [HASH_BYTES[hash], HASH_BYTES[this.integrity] ?? 0];
    const e = this.bits / 8 + (this.integrity ? 0 : 4);
    [this.d, this.ai, this.ar, this.ei, this.er, this.pi] = [p, a, a, e, e, p].map(take);
    [this.ivBytes, this.icvBytes] = this.integrity ? [16, a / 2] : [8, 16];
  }

  seal({ exchange, id, isResponse }, payloads, iv) {
    const inner = encode(payloads);
    const padding = 15 - (inner.length % 16);
    const plain = join(inner, Buffer.alloc(padding), [padding]);
    const length = 4 + iv.length + plain.length + this.icvBytes;
    const head = join(
      ...[this.spis, [46, 0x20, exchange, isResponse ? 0x28 : 0x08], u32(id), u32(28 + length)],
      ...[[payloads[0]?.[0] ?? 0, 0], u16(length)],
    );
    const cipher = this.#cipher(createCipheriv, this.ei, iv, head);
    const message = join(head, iv, cipher.update(plain), cipher.final());
    if (!this.integrity) return join(message, cipher.getAuthTag());
    const icv = createHmac(this.integrity, this.ai).update(message).digest();
    return join(message, icv.subarray(0, this.icvBytes));
  }

  open(bytes) {
    const start = 32 + this.ivBytes;
    const [head, iv] = [bytes.subarray(0, 32), bytes.subarray(32, start)];
    const cipher = this.#cipher(createDecipheriv, this.er, iv, head);
    if (!this.integrity) cipher.setAuthTag(bytes.subarray(-16));
    return decode(
      bytes[28],
      join(cipher.update(bytes.subarray(start, -this.icvBytes)), cipher.final()),
    );
  }

  #cipher(create, key, iv, head) {
    if (this.integrity) return create(`aes-${this.bits}-cbc`, key, iv).setAutoPadding(false);
    const nonce = join(key.subarray(-4), iv);
    return create(`aes-${this.bits}-gcm`, key.subarray(0, -4), nonce).setAAD(head);
  }
}

/** The outside of a NAT, on which each phone has a port. */
function plugIn(world, address, phone) {
  if (!world.sites.has(address)) {
    const phones = [];
    const receive = ({ bytes, local }) => phones[local.port - 40_000].hear(bytes);
    world.sites.set(address, { phones, ike: { receive }, tick() {}, process() {} });
  }
  return { address, port: 39_999 + world.sites.get(address).phones.push(phone) };
}

export class Phone {
  /** While false it hears nothing. */
  isOn = true;
  /** What the server has asked of it: `{ exchange, offers, isDelete }`. */
  requests = [];
  #responses = [];
  #sas = [];

  /** `habits` is an entry of clients.js. */
  constructor(world, habits, { name = 'phone', at = '203.0.113.9' } = {}) {
    Object.assign(this, { world, habits, name });
    this.moveTo(at);
  }

  moveTo(address) {
    this.place = plugIn(this.world, address, this);
  }

  /** Returns what the server gave, and the IKE suite as `ike`. */
  connect({ asks = this.habits.asks, isInitialContact = true } = {}) {
    const { response, ownInit, peerNonce, ike } = this.#init(this.habits.group);
    if (ike === undefined) return outcomeOf(response);
    const { prf, pi } = this.sa;
    const identity = join([2, 0, 0, 0], this.name);
    const auth = prf(prf(SECRET, 'Key Pad for IKEv2'), ownInit, peerNonce, prf(pi, identity));
    const answer = this.request(AUTH, [
      [Type.idi, identity],
      [Type.auth, join([2, 0, 0, 0], auth)],
      ...(isInitialContact ? [notify(INITIAL_CONTACT)] : []),
      ...(asks.length > 0 ? [cfgRequest(asks)] : []),
      ...this.#childPayloads(this.habits.esp),
    ]);
    return { ...outcomeOf(answer), ike };
  }

  get sa() {
    return this.#sas.at(-1);
  }

  /** Without `isRekey`, it asks for one more Child SA. */
  rekeyChild({ esp = this.habits.esp, group } = this.habits.childRekey ?? {}, isRekey = true) {
    const old = this.childSpi;
    const response = this.request(CREATE, [
      ...(isRekey ? [rekeyOf(old)] : []),
      ...this.#childPayloads(esp),
      [Type.nonce, this.#random(32)],
      ...(group ? [keyShare(this.#random(32), group)] : []),
    ]);
    if (errorsOf(response).length > 0) this.childSpi = old;
    else if (isRekey) this.request(INFO, [deleteOf(old)]);
    return outcomeOf(response);
  }

  /** By default it offers what it did at first, with the group that is in use. */
  rekeyIke({ ike = this.habits.ike, group = this.group } = this.habits.ikeRekey ?? {}) {
    const [old, spi, nonce, share] = [this.sa, ...[8, 32, 32].map((size) => this.#random(size))];
    const offer = [saPayload(IKE, spi, ike), [Type.nonce, nonce], keyShare(share, group)];
    const response = this.request(CREATE, offer);
    if (errorsOf(response).length > 0) return outcomeOf(response);
    this.request(INFO, [DELETE_IKE_SA]);
    const [chosen] = readProposals(bodyOf(response, Type.sa));
    const nonces = join(nonce, bodyOf(response, Type.nonce));
    const seedOf = () => old.prf(old.d, this.#shared(share, response), nonces);
    this.#sas.push(new IkeSa(join(spi, chosen.spi), chosen.names, nonces, seedOf));
    return outcomeOf(response);
  }

  hangUp() {
    this.request(INFO, [DELETE_IKE_SA]);
  }

  /** Returns the response, or nothing if none comes within 5 s. */
  request(exchange, payloads) {
    const { sa } = this;
    const fields = { exchange, id: sa.nextId++ };
    const bytes = this.#ask(sa.seal(fields, payloads, this.#random(sa.ivBytes)));
    return bytes && sa.open(bytes);
  }

  hear(datagram) {
    const bytes = Buffer.from(datagram).subarray(MARKER.length);
    if (!this.isOn || bytes.length === 0) return;
    if (bytes[19] & 0x20) return this.#responses.push(bytes);
    const sa = this.#sas.find(({ spis }) => spis.equals(bytes.subarray(0, 16)));
    const [exchange, id, payloads] = [bytes[18], bytes.readUInt32BE(20), sa.open(bytes)];
    const offers = readProposals(bodyOf(payloads, Type.sa) ?? NONE).map(({ names }) => names);
    this.requests.push({ exchange, offers, isDelete: !!bodyOf(payloads, Type.delete) });
    // Windows behind a NAT refuses a rekey that the server begins, with an error of its own.
    const answer = exchange === CREATE ? [notify(12345)] : [];
    this.#send(sa.seal({ exchange, id, isResponse: true }, answer, this.#random(sa.ivBytes)));
  }

  #init(group) {
    const [spi, nonce, share] = [8, 32, 32].map((size) => this.#random(size));
    const server = join(spi, Buffer.alloc(8), addressBytes(G.address), u16(4500));
    const body = encode([
      ...[saPayload(IKE, NONE, this.habits.ike), keyShare(share, group), [Type.nonce, nonce]],
      notify(NAT_SOURCE, this.#random(20)),
      notify(NAT_DESTINATION, createHash('sha1').update(server).digest()),
    ]);
    const head = [spi, Buffer.alloc(8), [Type.sa, 0x20, INIT, 0x08], u32(0), u32(28 + body.length)];
    const ownInit = join(...head, body);
    const bytes = this.#ask(ownInit);
    const response = decode(bytes[16], bytes.subarray(28));
    const [error] = errorsOf(response);
    if (error === INVALID_KE_PAYLOAD)
      return this.#init(bodyOf(response, Type.notify).readUInt16BE(4));
    if (error) return { response };
    const [{ names }] = readProposals(bodyOf(response, Type.sa));
    const peerNonce = bodyOf(response, Type.nonce);
    const nonces = join(nonce, peerNonce);
    const seedOf = (prf) => prf(nonces, this.#shared(share, response));
    this.#sas.push(new IkeSa(bytes.subarray(0, 16), names, nonces, seedOf));
    this.sa.nextId = 1;
    this.group = group;
    return { response, ownInit, peerNonce, ike: names.join(' ') };
  }

  #childPayloads(proposals) {
    const spi = this.#random(4);
    this.childSpi = spi.readUInt32BE();
    const sides = [Type.tsi, Type.tsr].map((type) => everything(type, this.habits.families));
    return [saPayload(ESP, spi, proposals), ...sides];
  }

  /** By the world's pretended key exchange. */
  #shared(share, response) {
    return join(share, bodyOf(response, Type.ke).subarray(4));
  }

  #ask(bytes) {
    this.#send(bytes);
    for (let ms = 0; ms < 5000 && this.#responses.length === 0; ms += 20) this.world.run(20);
    return this.#responses.shift();
  }

  #send(bytes) {
    const remote = { address: G.address, port: 4500 };
    this.world.deliver({ bytes: join(MARKER, bytes), local: this.place, remote });
  }

  #random(length) {
    return this.world.fillRandom(Buffer.alloc(length));
  }
}
