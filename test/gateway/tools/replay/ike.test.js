// `--ike`. test/network/replay.slow.js does the same with strongSwan at both ends.
import t from 'tap';
import {
  AUTH,
  chain,
  clear,
  identity,
  INFORMATIONAL,
  notify,
  OFFER,
  SA_INIT,
  sealed,
  TABLE,
} from './support/ike.js';
import { pcap } from './support/pcap.js';
import { espgateReplay, fixture, play, scratchFile } from './support/traces.js';

const handshake = fixture('key-sources/charon.pcap');
const table = fixture('key-sources/ikev2_decryption_table').toString();
const read = (capture, keys = []) => play(capture, keys, { ike: true });
const types = ({ payloads }) => payloads.map(({ type }) => type).join(' ');
const init = clear({ exchange: SA_INIT }, chain([OFFER]));
const answer = (fields, ...payloads) =>
  clear({ exchange: SA_INIT, response: true, ...fields }, chain(payloads));

t.test("Wireshark's table opens IKE_AUTH", async (t) => {
  for (const keys of [table, table.replace(/HMAC_\w+/, 'ANY 128-bits of Authentication')]) {
    const { ok, ike } = await read(handshake, keys);
    t.same([ok, ike.failures], [true, []]);
    t.same(ike.messages.slice(2).map(types), [
      'SK IDi AUTH SA TSi TSr N(INITIAL_CONTACT)',
      'SK IDr AUTH SA TSi TSr',
    ]);
    t.match(ike.messages[3].payloads[5], { type: 'TSr', detail: '10.2.0.0/24' });
  }
  t.match((await read(handshake, table.replace('9f2b4f', '000000'))).failures, [
    /^1 IKE message failed/,
  ]);
  await t.rejects(play(handshake, table), /add --ike/);
});

t.test('without keys, IKE_SA_INIT is still read', async (t) => {
  const { ok, ike } = await read(handshake);
  t.same([ok, ike.failures], [true, []]);
  t.match(ike.messages[1].payloads[0], {
    type: 'SA',
    detail: 'ike aes128-sha256-prfsha256-x25519',
  });
  t.match(ike.messages[2], { frame: 3, exchange: 'IKE_AUTH', note: /no key/ });
});

t.test('fragments are put together in any order', async (t) => {
  const content = chain([identity('a.example'), OFFER]);
  const pieces = [content.subarray(0, 9), Buffer.concat([Buffer.of(0), content.subarray(9)])];
  const frames = pieces.map((piece, i) =>
    sealed({ exchange: AUTH, id: 1, fragment: [i + 1, 2] }, piece),
  );
  for (const order of [frames, frames.toReversed()]) {
    t.same((await read(order, TABLE)).ike.messages.map(types), ['SKF', 'SKF IDi SA']);
  }
});

t.test('each failure has the code that status would give', async (t) => {
  const auth = (response, ...payloads) =>
    sealed({ exchange: AUTH, id: 1, response }, chain(payloads));
  const probe = sealed({ exchange: INFORMATIONAL, id: 2 }, chain([]));
  const cases = [
    [[init, answer({}, notify(14)), init], ['no_proposal']],
    [[init, init], ['no_answer']],
    [[init, answer({}, notify(17, '0013'))], ['no_proposal']],
    [[init, answer({}, notify(17, '0013')), init, answer({}, OFFER)], []],
    [[init, answer({}, notify(16_390, '01')), init, answer({}, OFFER)], []],
    [[init, answer({ version: 0x10 })], ['ikev1_peer']],
    [[init, answer({}, OFFER), auth(false, identity('a'))], ['no_answer']],
    [[auth(false, identity('a')), auth(true, notify(24))], ['authentication_refused']],
    [[sealed({ exchange: INFORMATIONAL, id: 2 }, chain([notify(24)]))], ['authentication_refused']],
    [[probe], []],
    [[probe, probe], ['peer_dead']],
  ];
  for (const [frames, codes] of cases) {
    t.same(
      (await read(frames, TABLE)).ike.failures.map(({ code }) => code),
      codes,
    );
  }
});

t.test(
  'the command ends with the reason, and keeps a name from driving the terminal',
  async (t) => {
    const request = clear({ exchange: SA_INIT }, chain([OFFER, identity('a\x1b[2J\nb')]));
    const capture = scratchFile(pcap([request, answer({}, notify(14))]));
    const { status, stdout } = espgateReplay([capture, '--ike']);
    const lines = stdout.trimEnd().split('\n');
    t.same([status, lines.length, stdout.includes('\x1b')], [0, 6, false]);
    t.equal(lines[0], '1  192.0.2.1[500] > 203.0.113.7[500]  IKE_SA_INIT request 0  SA, IDi');
    t.match(lines[5], /^IKE failed at frame 2, .* NO_PROPOSAL_CHOSEN: we offered aes128-x25519;/);
    t.same(
      JSON.parse(espgateReplay([capture, '--ike', '--json']).stdout).ike,
      (await read([request, answer({}, notify(14))])).ike,
    );
  },
);
