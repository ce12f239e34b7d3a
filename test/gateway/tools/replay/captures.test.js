import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { hex as bytes } from '../../../ipsec/support/packets.js';
import fc from '../../../support/fast-check.js';
import { pcap, pcapng } from './support/pcap.js';
import { hex, play, scratchFile, trace } from './support/traces.js';

const v4 = trace('esp-tunnel-v4-gcm128-16');
const v6 = trace('esp-tunnel-v6-gcm256-16');
const MACS = '020000000001 020000000002';

/** Link type, header for IPv4, header for IPv6. */
const FRAMINGS = {
  Ethernet: [1, `${MACS} 0800`, `${MACS} 86dd`],
  VLAN: [1, `${MACS} 8100 0007 0800`, `${MACS} 88a8 0001 8100 0007 86dd`],
  PPPoE: [1, `${MACS} 8864 110000010000 0021`, `${MACS} 8864 110000010000 0057`],
  cooked: [113, `0000 0001 0006 0200000000010000 0800`, `0000 0001 0006 0200000000010000 86dd`],
  'cooked 2': [276, `0800 0000 00000002 0001 0006 ${'00'.repeat(8)}`, `86dd ${'00'.repeat(18)}`],
  raw: [101, '', ''],
  loopback: [0, '02000000', '1e000000'],
  'OpenBSD loopback': [108, '00000002', '00000018'],
};

t.test('every framing in every container', async (t) => {
  for (const [name, [linkType, ...headers]] of Object.entries(FRAMINGS)) {
    const frames = [v4, v6].flatMap(({ wire }, i) =>
      wire.map((packet) => Buffer.concat([bytes(headers[i]), packet, bytes('deadbeef')])),
    );
    for (const container of [pcap, pcapng]) {
      for (const bigEndian of [false, true]) {
        const capture = container(frames, { linkType, bigEndian });
        const { output } = await play(bigEndian ? gzipSync(capture) : capture, [v4.dump, v6.dump]);
        t.same(hex(output), hex([...v4.plain, ...v6.plain]), `${name}, ${container.name}`);
      }
    }
  }
});

t.test("Wireshark's own files keep their times", async (t) => {
  const convert = (format, input) => {
    const path = scratchFile();
    execFileSync('editcap', ['-F', format, input, path]);
    return path;
  };
  const nanoseconds = convert('nsecpcap', v4.wirePath);
  const others = ['pcapng', 'modpcap'].map((format) => convert(format, v4.wirePath));
  const results = [];
  for (const capture of [v4.wirePath, nanoseconds, convert('pcapng', nanoseconds), ...others]) {
    const output = new PassThrough();
    const written = buffer(output);
    await play(capture, v4.dump, { output });
    output.end();
    results.push((await written).toString('hex'));
  }
  t.equal(new Set(results).size, 1);
  t.equal(results[0].slice(48, 64), readFileSync(v4.wirePath).toString('hex', 24, 32));
});

t.test('a file of many chunks comes out whole and in order', async (t) => {
  const times = (packets) => Array(1000).fill(packets).flat();
  const output = scratchFile();
  await play(scratchFile(pcap(times(v4.wire))), v4.dump, { output, onPacket: undefined });
  t.ok(readFileSync(output).equals(pcap(times(v4.plain))));
  await t.rejects(play(v4.wire, v4.dump, { output: '/dev/full' }), /cannot be written: ENOSPC/);
});

t.test('sections of both byte orders, in chunks of one byte', async (t) => {
  const capture = Buffer.concat([pcapng(v4.wire), pcapng(v6.wire, { bigEndian: true })]);
  for (const whole of [capture, gzipSync(capture)]) {
    const stream = Readable.from([...whole].map((byte) => Buffer.of(byte)));
    t.same(hex((await play(stream, [v4.dump, v6.dump])).output), hex([...v4.plain, ...v6.plain]));
  }
});

t.test('a capture that is cut off yields all that came before, and a warning', async (t) => {
  for (const capture of [pcap(v4.wire), pcapng(v4.wire), gzipSync(pcap(v4.wire))]) {
    const report = await play(capture.subarray(0, -30), v4.dump);
    t.match(report, { ok: true, warnings: [/ends in mid-packet after frame 11/] });
    t.same(hex(report.output), hex(v4.plain.slice(0, 11)));
  }
});

t.test('damage fails the replay, after all that came before', async (t) => {
  const huge = Buffer.concat([pcap(v4.wire), Buffer.alloc(16, 0x7f)]);
  t.match(await play(huge, v4.dump), {
    ok: false,
    packets: 12,
    failures: [/frame 12.*limit is 262144/],
  });
  const block = Buffer.concat([pcapng(v4.wire), Buffer.alloc(12, 0x7c)]);
  t.match(await play(block, v4.dump), { ok: false, packets: 12, failures: [/limit is 16777216/] });
  const zipped = gzipSync(pcap(v4.wire));
  zipped[zipped.length - 6] ^= 1;
  t.match(await play(zipped, v4.dump), { ok: false, failures: [/gzip is corrupt/] });
  const usb = await play(pcap(v4.wire, { linkType: 189 }), v4.dump);
  t.match(usb, { ok: false, warnings: [/link type 189/] });
  await t.rejects(play(Buffer.from('not a capture'), v4.dump), /neither pcap nor pcapng/);
  await t.rejects(play(Buffer.alloc(0), v4.dump), /empty/);
});

t.test('altered bytes never crash it, nor bring out a packet that was not sent', async (t) => {
  const traces = ['esp-tunnel-v4-gcm128-16-frag', 'esp-ah-tunnel-v6-gcm128-16-sha1'].map(trace);
  const captures = [pcap, pcapng].map((make) => make(traces.flatMap(({ wire }) => wire)));
  // Without the first two bytes, where ECN marks from the outer header may land, and the checksum.
  const stable = (packet) => packet.toString('hex', 12);
  const sent = new Set(traces.flatMap(({ plain }) => plain.map(stable)));
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), {
    minLength: 1,
    maxLength: 60,
    size: 'max',
  });
  const property = fc.asyncProperty(
    fc.constantFrom(...captures),
    edits,
    async (original, changes) => {
      const capture = Buffer.from(original);
      for (const [at, byte] of changes) capture[4 + (at % (capture.length - 4))] = byte;
      const { output } = await play(
        capture,
        traces.map(({ dump }) => dump),
      );
      return output.every((packet) => sent.has(stable(packet)));
    },
  );
  await t.resolves(fc.assert(property, { numRuns: 40 }));
});
