// What a RADIUS server sends in one login: bytes from anyone, or attributes that are well signed.
import assert from 'node:assert/strict';
import { Authenticator } from '#ipsec/eap/conversation.js';
import { LoginFailure } from '#ipsec/eap/packet.js';
import { RadiusAccounting } from '#ipsec/eap/radius/accounting.js';
import { RadiusClient } from '#ipsec/eap/radius/client.js';
import { relay } from '#ipsec/eap/radius/relay.js';
import { Clock } from '#ipsec/ike/sa/clock.js';
import { TaskRunner, waitFor } from '#ipsec/ike/sa/task.js';
import { ACCEPT, answerTo, CHALLENGE, keysOf, RADIUS } from '../../ipsec/eap/radius-server.js';
import { joinParts, partsOf, prefixed } from '../support/input.js';

const UNSIGNED = 0;
const REQUEST = Buffer.alloc(20);
const ENDS = { local: '192.0.2.1', remote: '192.0.2.2' };

export function seeds() {
  const signed = (code, pairs) => prefixed([code], answerTo(REQUEST, code, pairs).subarray(38));
  const challenge = signed(CHALLENGE, [
    [79, [1, 5, 0, 6, 13, 0x20]],
    [24, 'state'],
  ]);
  const granted = [
    [1, 'alice'],
    [8, [10, 0, 0, 1]],
    [168, Buffer.alloc(16)],
    [25, 'class'],
    [85, [0, 0, 0, 9]],
  ];
  return [
    joinParts(challenge, signed(ACCEPT, [...granted, ...keysOf(REQUEST, Buffer.alloc(32))])),
    prefixed([UNSIGNED], answerTo(REQUEST, ACCEPT, granted, { secret: 'another' })),
  ];
}

export function fuzz(input) {
  const parts = partsOf(input);
  const askRadius = ({ bytes, take, isAccounting }, done) => {
    assert.ok(bytes.length <= 4096);
    const part = isAccounting ? undefined : parts.shift();
    if (part?.[0] === UNSIGNED) assert.ok(take(part.subarray(1)), 'a forged answer is taken');
    else if (part?.length) done(take(answerTo(bytes, part[0], part.subarray(1))));
    return () => {};
  };
  const surroundings = { adapters: { askRadius }, clock: new Clock(), randomBytes: Buffer.alloc };
  const client = new RadiusClient(RADIUS, surroundings, ENDS);
  const echo = (request) => waitFor((resume) => resume(Buffer.from(request).fill(2, 0, 1)));
  const logIn = function* () {
    const { proven, acceptance } = yield* relay(new Authenticator(echo), Buffer.from('a'), client);
    assert.doesNotMatch(proven.user.name, /\p{C}/u);
    const accounting = new RadiusAccounting(client, { port: 1813 }, proven.user.name, acceptance);
    accounting.start(proven.user.addresses, () => ({}));
  };
  let thrown;
  new TaskRunner(logIn(), (error) => (thrown = error)).start();
  if (thrown && !(thrown instanceof LoginFailure)) throw thrown;
}
