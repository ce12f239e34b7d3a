import assert from 'node:assert/strict';
import t from 'tap';
import fc from '../../support/fast-check.js';
import { finish, hex, ip, parse, range, TCP, u16, withChecksum } from '../support/packets.js';
import { delivered, dropped, HOSTS, Rig } from '../support/rig.js';

const EXPEDITED = 0xb8;
const [NOT_ECT, ECT1, ECT0, CE] = range(4);
/** RFC 6040 figure 4: by the inner field and then the outer, both in the order above. */
const ECN_ON_EXIT = [
  [NOT_ECT, NOT_ECT, NOT_ECT, 'drop'],
  [ECT1, ECT1, ECT1, CE],
  [ECT0, ECT1, ECT0, CE],
  [CE, CE, CE, CE],
];

for (const family of [4, 6]) {
  t.test(`DSCP, ECN and DF over IPv${family}`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ family, sas: 'aes128gcm16 ah:sha1' });
    for (const [inside, ecn] of [4, 6].flatMap((one) => range(4).map((mark) => [one, mark]))) {
      const [sent] = rig.send(link.outgoing({ family: inside, tos: EXPEDITED | ecn })).wire;
      t.equal(parse(sent).tos, EXPEDITED | ecn, 'the outer header copies both');
      ECN_ON_EXIT[ecn].forEach((after, outer) => {
        const marked = (mark) => link.incoming({ family: inside, tos: EXPEDITED | mark });
        t.strictSame(
          rig.receive(link.seal(marked(ecn), undefined, { tos: 0x20 | outer })),
          after === 'drop' ? dropped({ ecn_congestion: 1 }) : delivered(marked(after)),
        );
      });
    }
    const { wire } = rig.send(link.outgoing({ df: true }), link.outgoing({ df: false }));
    t.strictSame([parse(wire[0]).df, parse(wire[1]).df], [family === 4, false]);
  });

  t.test(`the MSS of an IPv${family} SYN is clamped in both directions`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect();
    const { local, remote } = HOSTS[family];
    const limit = 1446 - (family === 4 ? 40 : 60);
    for (const [flags, before, announced, expected] of [
      ['02', '', 1460, limit],
      ['12', '01', 8960, limit],
      ['02', '030307', limit + 1, limit],
      ['02', '', 536, 536],
      ['10', '', 1460, 1460],
    ]) {
      const segment = (from, to, mss) => {
        const header = hex(`03e8 0050 00000001 00000000 70${flags} ffff 0000 0000 ${before} 0204`);
        const payload = Buffer.concat([header, u16(mss)], 28);
        return withChecksum(ip({ from, to, protocol: TCP, payload }));
      };
      const [sent] = rig.send(segment(local, remote, announced)).wire;
      t.strictSame(link.open(sent), segment(local, remote, expected));
      const received = rig.receive(link.seal(segment(remote, local, announced)));
      t.strictSame(received, delivered(segment(remote, local, expected)));
    }
  });
}

t.test('no header, however odd, throws, leaks a buffer or oversteps the path', async (t) => {
  const telling = fc.constantFrom(0, 1, 4, 6, 41, 43, 44, 0x46, 0x4f, 50, 51, 58, 59, 60, 108);
  const edits = fc.array(fc.tuple(fc.nat(63), fc.oneof(telling, fc.nat(255))), { maxLength: 4 });
  const fields = fc.record({
    family: fc.constantFrom(4, 6),
    size: fc.constantFrom(64, 1500, 2500),
    df: fc.boolean(),
  });
  for (const [mode, family] of [
    ['tunnel', 4],
    ['transport', 4],
    ['transport', 6],
  ]) {
    const rig = new Rig(t);
    const link = rig.connect({ sas: 'ipcomp aes128gcm16 ah:sha1', mode, family });
    let sent = 0;
    const survives = (shape, changes) => {
      const spoil = (packet) => {
        for (const [at, value] of changes) packet[at] = value;
        return packet;
      };
      const { wire } = rig.send(spoil(link.outgoing(shape)));
      assert.ok(wire.every((packet) => packet.length <= 1500));
      sent += wire.length;
      rig.receive(spoil(link.seal(link.incoming(shape))));
      const inner = spoil(link.incoming(shape));
      if (mode === 'tunnel') rig.receive(link.seal(finish(inner), undefined, { protocol: 4 }));
      assert.equal(rig.pool.taken.size, 0);
    };
    fc.assert(fc.property(fields, edits, survives), { numRuns: 600 });
    t.ok(sent > 30, `${mode} over IPv${family}`);
  }
});
