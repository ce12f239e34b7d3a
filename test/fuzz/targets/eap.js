// The packets of one EAP conversation, for each method at each end. TLS itself is OpenSSL's.
import assert from 'node:assert/strict';
import { Authenticator, Supplicant } from '#ipsec/eap/conversation.js';
import { askIdentity, awaitMethod, offerMethods } from '#ipsec/eap/methods.js';
import { checkPassword, provePassword } from '#ipsec/eap/mschapv2.js';
import { LoginFailure } from '#ipsec/eap/packet.js';
import { checkCertificate, proveCertificate } from '#ipsec/eap/tls.js';
import { TaskRunner, waitFor } from '#ipsec/ike/sa/task.js';
import { joinParts, partsOf, pick, prefixed } from '../support/input.js';

const ntHash = Buffer.alloc(16, 1);
const users = new Map([['alice', { name: 'alice', ntHash }]]);
const randomBytes = (length) => Buffer.alloc(length, 9);
const TLS = 13;

/** A handshake of flights that need two fragments, which is over at step `last`. */
function tlsOf(last) {
  let steps = 0;
  const session = { isTls13: false, certificates: [], msk: Buffer.alloc(64) };
  const step = (_input, done) =>
    done({ records: Buffer.alloc(1100), session: ++steps >= last ? session : undefined });
  return { open: () => ({ step, close() {} }), judge: () => waitFor((resume) => resume({})) };
}

function* serve(lowerLayer) {
  const link = new Authenticator(lowerLayer);
  yield* askIdentity(link);
  yield* offerMethods([
    { type: 26, run: () => checkPassword(link, users, randomBytes) },
    { type: TLS, run: () => checkCertificate(link, tlsOf(2)) },
  ]);
  yield* lowerLayer(link.conclusion(3));
}

const clientOf = (type, prove) =>
  function* (lowerLayer) {
    const link = new Supplicant(lowerLayer, yield* lowerLayer(undefined));
    yield* awaitMethod(link, 'alice', { type, run: () => prove(link) });
  };

const ENDS = [
  serve,
  clientOf(26, (link) => provePassword(link, 'alice', ntHash, randomBytes)),
  clientOf(TLS, (link) => proveCertificate(link, tlsOf(3))),
];

/** Gives it the packets in turn. Returns what it has sent, and how it ended, if it has. */
function run(end, packets) {
  const [outcome, waiting] = [{ sent: [] }, [...packets]];
  const lowerLayer = (packet) => {
    if (packet) outcome.sent.push(packet);
    return waitFor((resume) => waiting.length > 0 && resume(waiting.shift()));
  };
  new TaskRunner(end(lowerLayer), (error) =>
    Object.assign(outcome, { error, isOver: true }),
  ).start();
  return outcome;
}

export function seeds() {
  return [1, 2].flatMap((number) => {
    let [requests, responses] = [[], []];
    for (let round = 0; round < 16; round++) {
      requests = run(serve, responses).sent;
      responses = run(ENDS[number], requests).sent;
    }
    assert.deepEqual([requests.at(-1)[0], run(ENDS[number], requests).error], [3, undefined]);
    return [prefixed([0], joinParts(...responses)), prefixed([number], joinParts(...requests))];
  });
}

export function fuzz(input) {
  const packets = partsOf(input.subarray(1));
  const end = pick(ENDS, input[0]);
  const { error, isOver, sent } = run(end, packets);
  if (error && !(error instanceof LoginFailure)) throw error;
  const isProved = packets.some((packet) => /S=[\da-f]{40}/i.test(packet.toString('latin1')));
  assert.ok(end !== ENDS[1] || error || !isOver || isProved, 'success without a proof');
  for (const packet of sent) assert.equal(packet.readUInt16BE(2), packet.length);
}
