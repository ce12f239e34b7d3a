// The control socket and the crypto socket. Every request gets one reply, in the documented form.
import assert from 'node:assert/strict';
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { ControlServer } from '#gateway/daemon/control/server.js';
import { encodeFields, encodeNumber } from '#gateway/ocf/service/fields.js';
import {
  Call,
  encodeFrame,
  encodeMessage,
  FrameReader,
  STATUSES,
} from '#gateway/ocf/service/frames.js';
import { CryptoService } from '#gateway/ocf/service/server.js';
import { makeKey } from '../../support/certificates.js';
import { joinParts, partsOf, pick, prefixed } from '../support/input.js';
import { SCRATCH } from '../support/scratch.js';

const IDLE_MS = 500;
const [CONTROL, CRYPTO] = ['control.sock', 'crypto.sock'].map((name) => join(SCRATCH, name));
const control = new ControlServer({ status: ({ name }) => name?.toString() ?? null });
const service = new CryptoService({ socket: CRYPTO, drivers: 'auto', allowSoftware: true });
let idleTimer;

/** Jazzer.js does not tell of its end, and waits for the servers. So they close when idle. */
async function whileListening(action) {
  if (idleTimer) clearTimeout(idleTimer);
  else await Promise.all([control.listen(CONTROL), service.listen()]);
  try {
    await action();
  } finally {
    idleTimer = setTimeout(() => {
      idleTimer = undefined;
      control.close();
      service.close();
    }, IDLE_MS);
  }
}

/** All that comes back before the server closes. */
async function exchange(path, bytes) {
  const chunks = [];
  const socket = connect(path).on('data', (chunk) => chunks.push(chunk));
  await new Promise((resolve) => socket.on('error', resolve).on('close', resolve).end(bytes));
  return Buffer.concat(chunks);
}

const CLIENTS = {
  async control([line]) {
    const reply = JSON.parse(await exchange(CONTROL, Buffer.concat([line, Buffer.from('\n')])));
    assert.match(Object.keys(reply).join(), /^(result|error)$/);
  },
  stream: ([bytes]) => exchange(CRYPTO, bytes),
  /** Each part is a call and its body. */
  async calls(parts) {
    const socket = connect(CRYPTO);
    const reader = new FrameReader();
    socket.on('data', (chunk) => reader.push(chunk));
    for (const [id, part] of parts.entries()) {
      socket.write(encodeFrame(id, part[0] ?? 0, [part.subarray(1)]));
      let reply;
      while ((reply = reader.next()) === undefined) await once(socket, 'data');
      assert.equal(reply.id, id);
      assert.ok(reply.code < STATUSES.indexOf('EIO'), `no producer fails: ${reply.body}`);
    }
    socket.destroy();
  },
};

const bytes = (length) => Buffer.alloc(length, 0xa7);
const call = (code, parts) => prefixed([code], Buffer.concat(parts));

function sessionSeeds() {
  const [key, macKey] = [bytes(16), bytes(20)];
  const sessions = [
    [{ mode: 'aead', aead: 'aes-gcm', key, tagBytes: 16 }, 'encrypt', 12],
    [{ mode: 'aead', aead: 'aes-ccm', key, tagBytes: 8 }, 'encrypt', 11],
    [{ mode: 'cipher-mac', cipher: 'aes-cbc', key, mac: 'hmac-sha1', macKey }, 'encrypt', 16],
    [{ mode: 'cipher', cipher: 'aes-ctr', key }, 'decrypt', 16],
    [{ mode: 'compression', compression: 'deflate' }, 'compress', 0],
  ];
  return sessions.map(([params, operation, ivBytes]) => {
    const outputLimit = operation === 'compress' ? 100 : undefined;
    const message = { operation, iv: bytes(ivBytes), data: bytes(32), outputLimit };
    return [
      call(Call.Open, encodeFields(params)),
      call(Call.Crypt, encodeMessage(1, message)),
      call(Call.Free, [encodeNumber(1)]),
    ];
  });
}

function keySeeds() {
  const pem = makeKey('rsa1024');
  const key = { pkcs8: createPrivateKey(pem).export({ format: 'der', type: 'pkcs8' }) };
  const publicKey = createPublicKey(pem).export({ format: 'der', type: 'spki' });
  const scheme = { algorithm: 'rsa-pss', hash: 'sha256', saltBytes: 32 };
  const [data, odd] = [bytes(8), bytes(64)];
  return [
    { kind: 'exchange-answer', group: 'x25519', peerValue: bytes(32) },
    { kind: 'exchange-finish', group: 'ecp256', secret: bytes(32), peerValue: odd },
    { kind: 'sign', key, scheme, data },
    { kind: 'verify', publicKey, scheme, data, signature: bytes(128) },
    { kind: 'rsa-private', key, padding: 'pkcs1', data },
    { kind: 'rsa-public', publicKey, padding: 'oaep-sha1', data },
    { kind: 'mod-exp', base: data, exponent: data, modulus: odd },
    { kind: 'mod-exp-crt', base: data, p: odd, q: odd, dp: data, dq: data, qInverse: data },
    { kind: 'random', length: 8 },
  ].map((operation) => [call(Call.Key, encodeFields(operation))]);
}

export function seeds() {
  return [
    joinParts([0], '{"command":"status","name":"branch"}'),
    joinParts([1], encodeFrame(1, Call.Info, [])),
    ...[...sessionSeeds(), ...keySeeds(), [[Call.Info]]].map((calls) => joinParts([2], ...calls)),
  ];
}

export async function fuzz(input) {
  const [[client], ...parts] = partsOf(input);
  if (parts.length > 0) await whileListening(() => pick(Object.values(CLIENTS), client)(parts));
}
