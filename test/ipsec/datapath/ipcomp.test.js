import { randomBytes } from 'node:crypto';
import { deflateRawSync } from 'node:zlib';
import t from 'tap';
import { hex, IPCOMP, parse, range, withPayload } from '../support/packets.js';
import { delivered, dropped, Rig } from '../support/rig.js';
import { open, seal } from '../support/twin.js';

function start(t, options) {
  const rig = new Rig(t, options);
  const link = rig.connect({ sas: 'ipcomp aes128gcm16' });
  const sealCompressed = (cpi, data, sequence) => {
    const payload = Buffer.concat([hex(`0400 ${cpi}`), data]);
    const compressed = withPayload(link.tunnel(link.incoming()), IPCOMP, payload);
    return seal(link.params.inbound.slice(1), compressed, sequence);
  };
  return { rig, link, sealCompressed };
}

t.test('only what shrinks is compressed, and a mixed batch keeps its order', async (t) => {
  const { rig, link } = start(t);
  const contents = [Buffer.alloc(900), randomBytes(900), randomBytes(9), Buffer.alloc(800, 1)];
  const outgoing = contents.map((data) => link.outgoing({ data }));
  const { wire } = rig.send(...outgoing);
  const inside = wire.map((packet, at) => open(link.params.outbound.slice(1), packet, at + 1));
  t.strictSame(
    inside.map((packet) => parse(packet).protocol),
    [IPCOMP, 4, 4, IPCOMP],
  );
  t.strictSame(
    wire.map((packet) => link.open(packet)),
    outgoing,
  );

  const incoming = contents.map((data) => link.incoming({ data }));
  t.strictSame(rig.receive(...incoming.map((packet) => link.seal(packet))), delivered(...incoming));
});

t.test('inflation reaches the largest packet, and no further', async (t) => {
  const { rig, link, sealCompressed } = start(t);
  const largest = link.incoming({ data: Buffer.alloc(65535 - 28) });
  const { tun } = rig.receive(sealCompressed('0002', deflateRawSync(largest), 1));
  t.ok(tun[0].equals(largest), 'under the well-known CPI too');

  const good = deflateRawSync(link.incoming());
  const tooLarge = [65536, 1_000_000].map((size) => deflateRawSync(Buffer.alloc(size)));
  [...tooLarge, hex('ffff'), good.subarray(0, 20), hex('')].forEach((data, index) => {
    const result = rig.receive(sealCompressed('0002', data, index + 2));
    t.strictSame(result, dropped({ bad_compression: 1 }));
  });
  t.strictSame(rig.receive(sealCompressed('0999', good, 9)), dropped({ policy_mismatch: 1 }));
});

t.test('IPComp outside its bundle is not inflated', async (t) => {
  const { rig, link } = start(t);
  const bare = seal(link.params.inbound.slice(0, 1), link.tunnel(link.incoming({ size: 900 })));
  t.strictSame(rig.receive(bare), dropped({ unknown_spi: 1 }));
});

t.test('without large slots, only large results are lost', async (t) => {
  const { rig, link } = start(t, { pool: { largePackets: 0 } });
  const usual = range(20, 1400).map((size) => link.incoming({ size }));
  const sealed = [...usual, link.incoming({ size: 5000 })].map((packet) => link.seal(packet));
  t.strictSame(rig.receive(...sealed), { wire: [], tun: usual, drops: { no_buffer: 1 } });
});
