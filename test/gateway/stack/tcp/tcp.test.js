// What the RFCs ask of single segments, with the peer played by hand.
import t from 'tap';
import * as limits from '#gateway/stack/tcp/limits.js';
import { sha256, Talker } from './support/endpoint.js';
import { ACK, FIN, PORT, RST, Script, SYN } from './support/world.js';

const open = (bytes = 0) => new Talker(Buffer.alloc(bytes, 1), { staysOpen: true });
const spans = (segments) => segments.map(({ seq, length }) => [seq, length]);

function accepted(bytes, syn) {
  const script = new Script();
  return { script, ...script.accept(open(bytes), syn) };
}

function connecting() {
  const script = new Script();
  const talker = script.world.connect(script.endpoint, open(), script.ports.peers);
  return { script, talker, syn: script.wait()[0] };
}

t.test('opening', async (t) => {
  t.match(connecting().syn, { flags: SYN, mss: 1360, shift: 7, hasSack: true, echo: 0 });
  const all = { shift: 2, hasSack: true, timestamp: 77 };
  t.match(accepted(0, all).synAck, { flags: SYN | ACK, ack: 0, shift: 7, hasSack: true, echo: 77 });
  const { shift, hasSack, echo } = accepted().synAck;
  t.notOk(shift ?? hasSack ?? echo !== undefined, 'nothing that was not offered');

  let { script, talker } = connecting();
  t.equal(script.wait(29_900).length, 4, 'the SYN again after 1, 3, 7 and 15 s');
  script.wait(200);
  t.equal(talker.code, 'ETIMEDOUT');

  ({ script, talker } = connecting());
  t.match(script.send({ seq: -1, ack: 9, flags: SYN | ACK }), [{ flags: RST, seq: 9 }]);
  script.send({ flags: RST });
  script.send({ ack: 9, flags: RST | ACK });
  script.tcp.icmp(script.world.path, script.quote(7), 'EHOSTUNREACH');
  script.wait();
  t.notOk(talker.isClosed, 'what does not name our SYN ends nothing');
  script.send({ flags: RST | ACK });
  t.equal(talker.code, 'ECONNREFUSED');

  ({ script, talker } = connecting());
  script.tcp.icmp(script.world.path, script.quote(-1), 'EHOSTUNREACH');
  script.wait();
  t.equal(talker.code, 'EHOSTUNREACH');

  ({ script, talker } = connecting());
  t.match(script.send({ seq: -1, flags: SYN }), [{ flags: SYN | ACK, seq: -1, ack: 0 }]);
  script.send({ seq: -1, flags: SYN | ACK });
  t.ok(talker.isOpen, 'both ends at once');
});

t.test('a closed port answers with a reset, but not a reset', async (t) => {
  const script = new Script();
  script.origin = 1000;
  t.match(script.send({ seq: 4, flags: SYN, data: 'ab' }), [{ flags: RST | ACK, ack: 7 }]);
  t.match(script.send({ ack: 12 }), [{ flags: RST, seq: 12 }]);
  t.same(script.send({ flags: RST }), []);
});

t.test('RFC 5961', async (t) => {
  const { script, talker } = accepted();
  const challenge = { flags: ACK, seq: 0, ack: 0 };
  for (const [what, segment] of Object.entries({
    'a reset in the window': { seq: 1, flags: RST },
    'a SYN': { seq: 0, flags: SYN },
    'an ACK of what was not sent': { ack: 1, data: 'x' },
    'an ACK from long ago': { ack: -70_000, data: 'x' },
  })) {
    script.wait(100);
    t.match(script.send(segment), [challenge], `${what} is challenged`);
    t.same(script.send(segment), [], 'but not twice in a row');
  }
  script.wait(100);
  t.same(script.send({ seq: 1_000_000, flags: RST }), []);
  t.match(talker, { isClosed: false, readBytes: 0 });
  t.same(script.send({ flags: RST }), []);
  t.equal(talker.code, 'ECONNRESET');
});

t.test(
  'timestamps: an old one is refused, and that of the oldest unanswered is echoed',
  async (t) => {
    const { script, talker } = accepted(0, { timestamp: 2 ** 32 - 5 });
    t.match(script.send({ data: 'a', timestamp: 5 }), [{ ack: 1, echo: 5 }]);
    t.match(script.send({ seq: 1, data: 'b', timestamp: 4 }), [{ ack: 1, echo: 5 }]);
    t.match(script.send({ seq: 2, data: 'c', timestamp: 7 }), [{ ack: 1, echo: 5 }]);
    t.equal(talker.readBytes, 1);
    script.wait(25 * 24 * 3_600_000);
    t.match(script.send({ seq: 1, data: 'b', timestamp: 4 }), [{ ack: 3, echo: 4 }]);
  },
);

t.test('gaps and duplicates are reported, the latest first', async (t) => {
  const { script, talker } = accepted(0, { hasSack: true });
  const sackAfter = (seq, data, flags = ACK) =>
    script.send({ seq, data, flags })[0].sack?.join(' ');
  t.equal(sackAfter(2, 'c'), '2,3');
  t.equal(sackAfter(6, 'g', ACK | FIN), '6,7 2,3');
  t.equal(sackAfter(3, 'd'), '2,4 6,7');
  t.equal(sackAfter(3, 'd'), '3,4 2,4 6,7');
  t.equal(sackAfter(0, 'abc'), '6,7');
  t.equal(sackAfter(0, 'a'), '0,1 6,7');
  t.notOk(talker.connection.hasEnded);
  t.match(script.send({ seq: 4, data: 'ef' }), [{ ack: 8 }]);
  t.equal(talker.digest, sha256('abcdefg'));
  t.ok(talker.connection.hasEnded);
});

t.test(
  'the first window is ten segments, and only what SACK shows lost is sent again',
  async (t) => {
    const { script, sent } = accepted(10_000, { hasSack: true });
    t.equal(sent.length, 10);
    script.wait(10);
    const sack = [
      [2000, 3000],
      [4000, 10_000],
    ];
    t.same(spans(script.send({ ack: 1000, sack })), [
      [1000, 1000],
      [3000, 1000],
    ]);
    script.wait(10);
    const again = script.send({ ack: 1000, sack: [[2000, 10_000]] });
    t.same(spans(again), [[1000, 1000]], 'a lost retransmission needs no timeout');
  },
);

t.test('without SACK, three duplicate ACKs and then each partial one', async (t) => {
  const { script } = accepted(10_000);
  t.same([...script.send({}), ...script.send({})], []);
  t.same(spans(script.send({})), [[0, 1000]]);
  t.same(spans(script.send({ ack: 4000 })), [[4000, 1000]]);
});

t.test('a lost tail is probed, and then the timeout doubles', async (t) => {
  const { script } = accepted(3000, { hasSack: true });
  t.same(spans(script.wait(25)), [[2000, 1000]]);
  t.same(script.wait(180), []);
  t.same(spans(script.wait(10)), [[0, 1000]]);
  t.same(script.wait(400), []);
  t.same(spans(script.wait(30)), [[0, 1000]]);
});

t.test('a shut window is probed for as long as the peer answers', async (t) => {
  const { script, talker, sent } = accepted(5000, { window: 0 });
  t.same(sent, []);
  for (let minute = 0; minute < 10; minute++) {
    t.match(script.wait(61_000).at(-1), { seq: -1, length: 0 });
    script.send({ window: 0 });
  }
  t.same(spans(script.send({ window: 1000 })), [[0, 1000]]);
  t.same(script.send({ ack: 1000, window: 10 }), [], 'a sliver waits');
  t.same(spans(script.wait(250)), [[1000, 10]], 'but not for ever');
  script.wait(125_000);
  t.equal(talker.code, 'ETIMEDOUT');
});

t.test('a reader that stalls shuts the window, and reopens it unasked', async (t) => {
  const { script, talker } = accepted();
  talker.isPaused = true;
  let answer;
  for (let seq = 0; seq < 100_000; seq += 1000) {
    [answer] = script.send({ seq, data: 'x'.repeat(1000) });
  }
  t.match(answer, { ack: 65_535, window: 0 });
  talker.resume();
  t.match(script.wait(), [{ ack: 65_535, window: 65_535 }]);
});

t.test('a smaller MTU takes effect at once, if the error quotes a segment in flight', async (t) => {
  const { script } = accepted(2000);
  script.tcp.icmp(script.world.path, script.quote(2000), 640);
  t.same(script.wait(), []);
  script.tcp.icmp(script.world.path, script.quote(1000), 640);
  t.equal(spans(script.wait()).join(' '), '0,600 600,400 1000,600 1600,400');
});

t.test('keepalive', async (t) => {
  const { script, talker } = accepted();
  t.same(script.wait(3_600_000), [], 'is off until asked for');
  script.send({});
  talker.connection.setKeepAlive(30_000);
  t.match(script.wait(30_100), [{ seq: -1, length: 0 }]);
  script.send({});
  t.same(script.wait(29_000), []);
  t.same(
    script.wait(62_000).map(({ flags }) => flags),
    [...Array(6).fill(ACK), RST | ACK],
  );
  t.equal(talker.code, 'ETIMEDOUT');
});

t.test('half-close, and TIME-WAIT for the end that closed first', async (t) => {
  const { script, talker } = accepted();
  talker.connection.end();
  t.match(script.wait(), [{ flags: FIN | ACK, seq: 0 }]);
  t.match(script.send({ ack: 1, data: 'still' }), [{ ack: 5 }]);
  const fin = { seq: 5, ack: 1, flags: FIN | ACK };
  t.match(script.send(fin), [{ ack: 6 }]);
  t.match(talker, { isClosed: true, code: undefined, readBytes: 5 });
  script.send({ seq: 6, flags: RST });
  t.match(script.send(fin), [{ flags: ACK, ack: 6 }]);
  t.match(script.send({ seq: -1, flags: SYN }), [{ flags: ACK }], 'an old SYN opens nothing');
  t.match(script.send({ seq: 100, flags: SYN }), [{ flags: SYN | ACK, ack: 101 }]);
});

t.test('half-open connections give way, the oldest first', async (t) => {
  const script = new Script();
  script.tcp.listen(undefined, PORT, (connection) => open().take(connection));
  t.throws(() => script.tcp.listen(undefined, PORT), { code: 'EADDRINUSE' });
  let answers;
  for (let port = 1; port <= limits.MAX_HALF_OPEN + 1; port++) {
    answers = script.send({ port, seq: -1, flags: SYN });
  }
  t.match(answers, [{ port: 1, flags: RST | ACK }, { flags: SYN | ACK }]);
  t.equal(script.tcp.size, limits.MAX_HALF_OPEN);
  script.wait(limits.OPEN_TIMEOUT_MS + 100);
  t.equal(script.tcp.size, 0);
});

t.test('connections and their buffers have limits', async (t) => {
  const script = new Script();
  const data = Buffer.alloc(1 << 20);
  const connect = () => script.world.connect(script.endpoint).connection;
  const connections = Array.from({ length: limits.MAX_CONNECTIONS }, connect);
  t.throws(connect, { code: 'ENOBUFS' });
  const taken = connections.map((connection) => connection.write(data));
  t.equal(taken.at(-1), limits.ASSURED_BUFFER_BYTES);
  const beyondAssured = taken.reduce((sum, bytes) => sum + bytes - limits.ASSURED_BUFFER_BYTES, 0);
  t.ok(beyondAssured <= limits.SHARED_BUFFER_BYTES);
  script.tcp.abortAll('ENETDOWN');
  t.equal(connect().write(data), limits.FIRST_BUFFER_BYTES, 'the memory has come back');
});

t.test('malformed headers are counted', async (t) => {
  const { script, talker } = accepted();
  for (const options of [
    [9, 0],
    [9, 1],
    [9, 5, 0, 0],
    [1, 1, 1, 9],
  ]) {
    t.same(script.send({ options, data: 'x' }), []);
  }
  t.equal(script.tcp.counters.malformed, 4);
  script.send({ options: [99, 3, 0], data: 'x' });
  t.equal(talker.readBytes, 1, 'an unknown option is passed over');
});
