// Segments for an open connection that has data in flight: the input is a list of steps, each a
// wait, a header whose numbers count from the connection's own, its options and its data's length.
import assert from 'node:assert';
import { Talker } from '../../gateway/stack/tcp/support/endpoint.js';
import { ACK, FIN, RST, Script, SYN } from '../../gateway/stack/tcp/support/world.js';

const FIXED_BYTES = 12;
const DATA = Buffer.alloc(20_000, 1);

function step(
  { waitMs = 0, flags = ACK, seq = 0, ack = 0, window = 9000, length = 0 },
  options = [],
) {
  const bytes = Buffer.from([
    waitMs,
    flags,
    ...Array(8).fill(0),
    length,
    options.length,
    ...options,
  ]);
  bytes.writeIntBE(seq, 2, 3);
  bytes.writeIntBE(ack, 5, 3);
  bytes.writeUInt16BE(window, 8);
  return bytes;
}

export function seeds() {
  const timestamp = [8, 10, 0, 0, 0, 9, 0, 0, 0, 0];
  return [
    [step({ length: 9 }, timestamp), step({ seq: 20, length: 5 }), step({ seq: 9, length: 11 })],
    [step({ ack: 988 }, [5, 10, 0, 0, 11, 148, 0, 0, 30, 224]), step({ waitMs: 30, ack: 9880 })],
    [step({ window: 0, ack: 500 }), step({ waitMs: 200, flags: FIN | ACK }), step({ flags: RST })],
    [step({ seq: -1, flags: SYN }, [2, 4, 0, 1, 3, 3, 20, 4, 2]), step({}), step({}), step({})],
  ].map((steps) => Buffer.concat(steps));
}

/** The edges of a SACK option count from our first byte too. */
function rebased(options, origin) {
  const copy = Buffer.from(options);
  for (let at = 2; copy[0] === 5 && at + 4 <= copy.length; at += 4) {
    copy.writeUInt32BE((copy.readUInt32BE(at) + origin) >>> 0, at);
  }
  return copy;
}

export function fuzz(input) {
  const script = new Script();
  const hasOptions = input.length % 2 === 0;
  const { talker } = script.accept(
    new Talker(DATA),
    hasOptions ? { hasSack: true, timestamp: 1 } : {},
  );
  for (let at = 0; at + FIXED_BYTES <= input.length;) {
    const end = at + FIXED_BYTES + (input[at + 11] % 41);
    const waited = script.wait(input[at] ** 2);
    const answers = script.send({
      flags: input[at + 1],
      seq: input.readIntBE(at + 2, 3),
      ack: input.readIntBE(at + 5, 3),
      window: input.readUInt16BE(at + 8),
      data: Buffer.alloc(input[at + 10]),
      options: rebased(input.subarray(at + FIXED_BYTES, end), script.origin),
    });
    for (const { seq, length } of [...waited, ...answers]) {
      assert(length === 0 || (seq >= 0 && seq + length <= DATA.length), 'only what was written');
    }
    at = end;
  }
  talker.connection.setKeepAlive(1000);
  script.wait(600_000);
  assert(talker.isClosed && script.endpoint.wakeAtMs === Infinity, 'silence ends it');
}
