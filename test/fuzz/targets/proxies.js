// What a client sends to the SOCKS and HTTP proxies, which here have a password that no input knows.
import assert from 'node:assert';
import { randomBytes } from 'node:crypto';
import { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';
import {
  parseAuthority,
  parseCredentials,
  parseTarget,
} from '#gateway/stack/services/http-proxy.js';
import * as socks from '#gateway/stack/services/socks-messages.js';
import { serveSocksClient } from '#gateway/stack/services/socks.js';

const PARSERS = [socks.parseGreeting, socks.parseLogin, socks.parseRequest, socks.parseUdpHeader];
const LOGIN = { user: 'u', password: randomBytes(32) };

export function seeds() {
  return [
    ...[
      '\x05\x02\x00\x02\x01\x01u\x01p\x05\x01\x00\x01\x0a\x02\x00\x02\x00\x50',
      '\x01\x01u\x02pw',
    ],
    ...['\x05\x01\x00\x03\x06a.test\x00\x50', `\x00\x00\x00\x04${'\x01'.repeat(18)}data`],
    ...['http://a.test:80/b?c', 'http://[fd00::1]?a', 'a.test:443', 'Basic dTpw'],
  ].map((text) => Buffer.from(text, 'latin1'));
}

/** A message is the same without what follows it, and is not there before its last byte. */
function checkPieces(parse, input) {
  const message = parse(input);
  if (typeof message === 'string') return;
  assert.deepStrictEqual(parse(input.subarray(0, message.length)), message);
  assert.strictEqual(parse(input.subarray(0, message.length - 1)), 'incomplete');
}

export async function fuzz(input) {
  for (const parse of PARSERS) checkPieces(parse, input);
  const text = input.toString('latin1');
  parseCredentials(text);
  for (const to of [parseAuthority(text), parseTarget(text)])
    assert(to === undefined || !/[\0- ]/.test(`${to.host}${to.path}`), 'no line can be added');

  const client = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
  const uses = [];
  const network = new Proxy({}, { get: (_, name) => void uses.push(name) });
  const served = serveSocksClient({ network, report() {} }, client, LOGIN);
  for (const piece of [input.subarray(0, input[0] % 8), input.subarray(input[0] % 8), null])
    client.push(piece);
  await served;
  await finished(client).catch(() => {});
  assert.deepStrictEqual(uses, [], 'nobody gets in');
}
