// Replay of what two strongSwans said to each other, with nothing but their logs for keys.
import t from 'tap';
import { replay } from 'espgate/replay';
import { SECRETS } from './support/ike.js';
import { capture, createLine, reaches, until } from './support/index.js';
import { connection, startStrongSwan } from './support/strongswan.js';

const LOGGING = {
  settings: {
    fragment_size: 200,
    filelog: { stderr: { default: 1, ike: 4, chd: 4, flush_line: true, time_format: '%T' } },
  },
};

/** G will initiate. Takes the keys of both connections, and of P's alone. */
async function startPair(t, keys, { secrets = SECRETS, ...theirs } = {}) {
  const line = await createLine(t);
  const wire = await capture(line.m, 'to-g', { filter: 'udp' });
  const start = (near, all, secrets) =>
    startStrongSwan(
      line[near],
      { connections: { lab: connection(line, near, all) }, secrets },
      LOGGING,
    );
  const g = await start('g', keys, SECRETS);
  const p = await start('p', { ...keys, ...theirs }, secrets);
  const replayWith = (...ends) =>
    replay({
      capture: wire.file,
      sa: ends.map(({ log }) => line.lab.file('charon.log', log)),
      ike: true,
    });
  return { line, wire, g, p, replayWith };
}

const count = (log, shape) => log.match(shape)?.length ?? 0;

for (const [proposals, esp, outer] of [
  ['aes256gcm16-prfsha384-x25519', 'aes128gcm16-x25519', 6],
  ['3des-sha1-modp2048', 'aes192-sha384', 4],
]) {
  t.test(`${proposals}, with fragments and rekeys`, async (t) => {
    const keys = { outer, proposals, child: { esp_proposals: esp } };
    const { line, wire, g, p, replayWith } = await startPair(t, keys);
    await g.initiate({ child: 'lab' });
    t.ok(await reaches(line.a, line.b.address[4]));
    for (const [end, which, done] of [
      [p, { child: 'lab' }, /CHILD_SA closed/],
      [g, { ike: 'lab' }, /IKE_SA deleted/],
      [g, { child: 'lab' }, /CHILD_SA closed/],
    ]) {
      const before = end.log.length;
      await end.rekey(which);
      await until('the rekey', () => done.test(end.log.slice(before)));
      t.ok(await reaches(line.a, line.b.address[4]));
    }
    await wire.stop();
    for (const end of [g, p]) {
      const { failures, warnings, sas, unknown, ike } = await replayWith(end);
      t.same([failures, warnings, unknown, ike.failures, sas.length], [[], [], [], [], 6]);
      t.same(
        ike.messages.filter(({ note }) => note),
        [],
      );
      const having = (wanted) =>
        ike.messages.filter(({ payloads }) => payloads.some(({ type }) => type === wanted));
      t.same([having('SKF').length >= 4, having('AUTH').length >= 2], [true, true]);
      t.equal(
        new Set(having('N(REKEY_SA)').map(({ source }) => source)).size,
        count(end.log, /(parsed|generating) CREATE_CHILD_SA request.*REKEY_SA/g),
      );
    }
  });
}

for (const [code, theirs, reason, withoutKeys] of [
  [
    'no_proposal',
    { proposals: 'aes256-sha512-ecp521' },
    /the IKE SA with NO_PROPOSAL_CHOSEN: we offered aes128-sha256-prfsha256-x25519/,
    ['no_proposal'],
  ],
  [
    'authentication_refused',
    { secrets: { ike: { secret: 'another' } } },
    /as ipv4 "192.0.2.1".*the same pre-shared key/,
    ['peer_refused'],
  ],
  [
    'selectors_refused',
    { child: { local_ts: '10.7.0.0/24' } },
    /the Child SA with TS_UNACCEPTABLE: we asked for 10.1.0.0\/24 <-> 10.2.0.0\/24/,
    [],
  ],
]) {
  t.test(code, async (t) => {
    const { wire, g, p, replayWith } = await startPair(
      t,
      { proposals: 'aes128-sha256-x25519' },
      theirs,
    );
    await t.rejects(g.initiate({ child: 'lab' }));
    await wire.stop();
    const { failures } = (await replayWith(p)).ike;
    t.match([failures.length, failures], [1, [{ code, reason, local: '192.0.2.1' }]]);
    t.same(
      (await replayWith()).ike.failures.map((failure) => failure.code),
      withoutKeys,
    );
  });
}

t.test('being told to use another group is no failure', async (t) => {
  const pair = await startPair(
    t,
    { proposals: 'aes128-sha256-x25519-ecp256' },
    { proposals: 'aes128-sha256-ecp256' },
  );
  await pair.g.initiate({ child: 'lab' });
  await pair.wire.stop();
  const { messages, failures } = (await pair.replayWith(pair.g)).ike;
  t.same(failures, []);
  const payloads = messages.flatMap((message) => message.payloads);
  t.equal(payloads.find(({ type }) => type === 'N(INVALID_KE_PAYLOAD)').detail, 'it wants ecp256');
});
