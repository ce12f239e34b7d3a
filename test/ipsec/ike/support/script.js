// A peer that holds real keys and sends whatever a test tells it to. It is written from RFC 7296
// and shares no code with ipsec/ike. Its one suite is aes256gcm16-prfsha256-x25519.
import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import { addressBytes, hex, NONE, range, u16, u32 } from '../../support/packets.js';
import { CLASSIC, G, P, startEnd } from './pair.js';
import { SECRET } from './site.js';
import { World } from './world.js';

export const [INIT, AUTH, CREATE, INFO, INTERMEDIATE, FOLLOWUP] = [34, 35, 36, 37, 43, 44];
export const Type = {
  sa: 33,
  ke: 34,
  idi: 35,
  idr: 36,
  auth: 39,
  nonce: 40,
  notify: 41,
  delete: 42,
  tsi: 44,
  tsr: 45,
};

export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const prf = (key, ...data) =>
  createHmac('sha256', key)
    .update(join(...data))
    .digest();
export const sized = (next, body, flags = 0) => join([next, flags], u16(body.length + 4), body);

// A payload is `[type, body]`, or `[type, body, flags]`.
export const notify = (type, data = NONE) => [Type.notify, join([0, 0], u16(type), data)];
export const rekeyOf = (spi) => [Type.notify, join([3, 4], u16(16393), u32(spi))];
export const deleteOf = (spi) => [Type.delete, join([3, 4, 0, 1], u32(spi))];
export const DELETE_IKE_SA = [Type.delete, hex('01000000')];
export const keyShare = (value, group = 31) => [Type.ke, join(u16(group), [0, 0], value)];

const AES_GCM = (bits) => `01000014 800e ${bits === 128 ? '0080' : '0100'}`;
const X25519 = '0400001f';

function proposal(protocol, spi, transforms) {
  const list = transforms.map((each, index) =>
    sized(index < transforms.length - 1 ? 3 : 0, hex(each)),
  );
  return [Type.sa, sized(0, join([1, protocol, spi.length, list.length], spi, ...list))];
}

export const ikeProposal = (spi = NONE) => proposal(1, spi, [AES_GCM(256), '02000005', X25519]);

/** Each of `subnets` is a /24. */
export function selectors(type, ...subnets) {
  const one = (subnet) => {
    const first = addressBytes(subnet.split('/')[0]);
    return join(hex('0700 0010 0000 ffff'), first, first.subarray(0, 3), [255]);
  };
  return [type, join([subnets.length, 0, 0, 0], ...subnets.map(one))];
}

export const bodyOf = (payloads, type) => payloads.find(([each]) => each === type)?.[1];
export const notifiesOf = (payloads) =>
  payloads.filter(([type]) => type === Type.notify).map(([, body]) => body.readUInt16BE(2));
export const errorsOf = (payloads) => notifiesOf(payloads).filter((type) => type < 16384);

export function encode(payloads) {
  return join(
    ...payloads.map(([, body, flags], index) => sized(payloads[index + 1]?.[0] ?? 0, body, flags)),
  );
}

export function decode(type, bytes) {
  if (type === 0) return [];
  const length = bytes.readUInt16BE(2);
  return [[type, bytes.subarray(4, length)], ...decode(bytes[0], bytes.subarray(length))];
}

export class Script {
  /** What has come, as bytes, and has not been read. */
  inbox = [];
  ike = { receive: ({ bytes }) => this.inbox.push(Buffer.from(bytes)) };
  identity;
  secret = SECRET;
  /** May change the bytes of the payloads before they are sent or encrypted. */
  mangle = (bytes) => bytes;
  nextId = 0;
  isInitiator = true;

  constructor(world, address = P.address) {
    Object.assign(this, { world, address, identity: join([1, 0, 0, 0], addressBytes(address)) });
    this.spis = join(this.random(8), Buffer.alloc(8));
    this.nonce = this.random(32);
    world.sites.set(address, this);
  }

  tick() {}
  process() {}

  random(length) {
    return this.world.fillRandom(Buffer.alloc(length));
  }

  send(bytes, from = this.address) {
    this.world.deliver({
      bytes,
      local: { address: from, port: 500 },
      remote: { address: G.address, port: 500 },
    });
  }

  /** The next message from G, if one comes within 20 ms. */
  read() {
    this.world.run(20);
    const bytes = this.inbox.shift();
    if (bytes === undefined) return undefined;
    const payloads = bytes[16] === 46 ? this.#open(bytes) : decode(bytes[16], bytes.subarray(28));
    return Object.assign(payloads, { bytes, exchange: bytes[18], id: bytes.readUInt32BE(20) });
  }

  request(exchange, payloads) {
    this.send(this.seal({ exchange, id: this.nextId++ }, payloads));
    return this.read();
  }

  respond({ exchange, id }, payloads) {
    this.send(this.seal({ exchange, id, isResponse: true }, payloads));
    this.world.run(20);
  }

  plain(fields, payloads) {
    const body = this.mangle(encode(payloads));
    return join(this.#header(fields, payloads[0]?.[0] ?? 0, body.length), body);
  }

  seal(fields, payloads) {
    return this.#seal(fields, 46, payloads[0]?.[0] ?? 0, NONE, this.mangle(encode(payloads)));
  }

  /** RFC 7383 §2.5. */
  sealInPieces(fields, payloads, total) {
    const bytes = encode(payloads);
    const edge = (index) => Math.floor((index * bytes.length) / total);
    return range(total).map((index) =>
      this.#seal(
        fields,
        53,
        index ? 0 : payloads[0][0],
        join(u16(index + 1), u16(total)),
        bytes.subarray(edge(index), edge(index + 1)),
      ),
    );
  }

  initPayloads() {
    this.share ??= this.#compute({ kind: 'exchange-start' });
    return [ikeProposal(), keyShare(this.share.publicValue), [Type.nonce, this.nonce]];
  }

  /** Returns G's response. If that accepts, we have keys. */
  init(payloads = this.initPayloads()) {
    this.ownInit = this.plain({ exchange: INIT, id: 0 }, payloads);
    this.send(this.ownInit);
    const response = this.read();
    const peerValue = response && bodyOf(response, Type.ke)?.subarray(4);
    if (!peerValue) return response;
    this.spis = response.bytes.subarray(0, 16);
    this.nextId = 1;
    this.#derive(
      response,
      this.#compute({ kind: 'exchange-finish', secret: this.share.secret, peerValue }),
    );
    return response;
  }

  /** Answers G's IKE_SA_INIT. `change` may replace the payloads. */
  answerInit(change = (payloads) => payloads) {
    const request = this.read();
    this.isInitiator = false;
    this.spis = join(request.bytes.subarray(0, 8), this.random(8));
    const answer = this.#compute({
      kind: 'exchange-answer',
      peerValue: bodyOf(request, Type.ke).subarray(4),
    });
    const payloads = [ikeProposal(), keyShare(answer.publicValue), [Type.nonce, this.nonce]];
    this.ownInit = this.plain({ exchange: INIT, id: 0, isResponse: true }, change(payloads));
    this.#derive(request, answer);
    this.send(this.ownInit);
  }

  /** ID and AUTH (RFC 7296 §2.15), and the first Child SA with the SPI 0x1000. */
  authPayloads() {
    const octets = [this.ownInit, this.peerNonce, prf(this.keys.auth, this.identity)];
    return [
      [this.isInitiator ? Type.idi : Type.idr, this.identity],
      [Type.auth, join([2, 0, 0, 0], prf(prf(this.secret, 'Key Pad for IKEv2'), ...octets))],
      proposal(3, u32(0x1000), [AES_GCM(128), '05000000']),
      ...this.#traffic(this.isInitiator),
    ];
  }

  /** A request for a Child SA with PFS, or the answer to one. */
  childPayloads(spi, isRequest = true) {
    return [
      proposal(3, u32(spi), [AES_GCM(128), X25519, '05000000']),
      [Type.nonce, this.random(32)],
      keyShare(this.#compute({ kind: 'exchange-start' }).publicValue),
      ...this.#traffic(isRequest),
    ];
  }

  #traffic(isRequest) {
    const [initiator, responder] = isRequest ? [P, G] : [G, P];
    return [selectors(Type.tsi, initiator.subnet), selectors(Type.tsr, responder.subnet)];
  }

  #compute(operation) {
    return this.world.perform({ ...operation, group: 'x25519' }).result;
  }

  /** RFC 7296 §2.14: SK_d, SK_ei, SK_er, SK_pi and SK_pr. An AEAD has no SK_a. */
  #derive(peerInit, { shared }) {
    this.peerNonce = bodyOf(peerInit, Type.nonce);
    const nonces = this.isInitiator
      ? join(this.nonce, this.peerNonce)
      : join(this.peerNonce, this.nonce);
    const seed = prf(nonces, shared);
    let block = NONE;
    const stream = join(
      ...range(6, 1).map((round) => (block = prf(seed, block, nonces, this.spis, [round]))),
    );
    const [ei, er, pi, pr] = [
      [32, 68],
      [68, 104],
      [104, 136],
      [136, 168],
    ].map((span) => stream.subarray(...span));
    this.keys = this.isInitiator ? { out: ei, in: er, auth: pi } : { out: er, in: ei, auth: pr };
  }

  #header({ exchange, id, isResponse }, next, bodyBytes) {
    const flags = (this.isInitiator ? 0x08 : 0) | (isResponse ? 0x20 : 0);
    return join(this.spis, [next, 0x20, exchange, flags], u32(id), u32(28 + bodyBytes));
  }

  #seal(fields, type, next, numbers, plain) {
    const length = 4 + numbers.length + 8 + plain.length + 1 + 16;
    const covered = join(this.#header(fields, type, length), [next, 0], u16(length), numbers);
    const [key, iv] = [this.keys.out, this.random(8)];
    const cipher = createCipheriv('aes-256-gcm', key.subarray(0, 32), join(key.subarray(32), iv));
    return join(
      covered,
      iv,
      cipher.setAAD(covered).update(join(plain, [0])),
      cipher.final(),
      cipher.getAuthTag(),
    );
  }

  #open(bytes) {
    const key = this.keys.in;
    const cipher = createDecipheriv(
      'aes-256-gcm',
      key.subarray(0, 32),
      join(key.subarray(32), bytes.subarray(32, 40)),
    );
    cipher.setAAD(bytes.subarray(0, 32)).setAuthTag(bytes.subarray(-16));
    return decode(bytes[28], join(cipher.update(bytes.subarray(40, -16)), cipher.final()));
  }
}

/** G, which waits unless told otherwise, and a script in the place of P. */
export function startScript({ child, ...settings } = {}, world = new World()) {
  const script = new Script(world);
  const g = startEnd(world, 'g', {
    ...CLASSIC,
    child: { ...CLASSIC.child, start: 'wait', ...child },
    ...settings,
  });
  return { world, g, script };
}

/** The same, after the script has connected. */
export function connectScript(settings, world) {
  const scene = startScript(settings, world);
  scene.script.init();
  scene.script.request(AUTH, scene.script.authPayloads());
  return scene;
}
