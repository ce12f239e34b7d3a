// What AH's ICV covers (RFC 4302 §3.3.3.1 and appendix A). The twin is told, byte by byte.
import t from 'tap';
import { addressBytes, finish, hex } from '../support/packets.js';
import { delivered, dropped, Rig } from '../support/rig.js';
import { sealAh } from '../support/twin.js';

const [HOP_1, HOP_2] = ['2001:db8:a::1', '2001:db8:a::2'].map(addressBytes);

function start(t, family) {
  const rig = new Rig(t);
  const link = rig.connect({ sas: 'ah:sha256', mode: 'transport', family, replayWindow: 0 });
  return { rig, link, inbound: link.params.inbound[0], outbound: link.params.outbound[0] };
}

function changed(packet, changes) {
  const copy = Buffer.from(packet);
  for (const [at, bits] of Object.entries(changes)) copy[at] ^= bits;
  return finish(copy);
}

const CASES = [
  {
    name: 'IPv4 with router alert and record route',
    family: 4,
    fields: { tos: 0xb8, options: hex('94040000 070704 01020304 01') },
    asSigned: (packet) => packet.fill(0, 24, 31),
    mutable: { 1: 0xff, 6: 0x40, 8: 0x0f, 26: 0x0c, 30: 0xff },
    immutable: [5, 15, 23],
  },
  {
    name: 'IPv6 with one option that may change and one that may not',
    family: 6,
    fields: { tos: 0xb8, extensions: [[0, hex('01 3e04 01020304 1e04 05060708 0000')]] },
    asSigned: (packet) => packet.fill(0, 44, 48),
    mutable: { 0: 0x0f, 1: 0xff, 3: 0xff, 7: 0x0f, 44: 0xff, 47: 0xff },
    immutable: [23, 42, 50],
  },
];

for (const { name, family, fields, asSigned, mutable, immutable } of CASES) {
  t.test(name, async (t) => {
    const { rig, link, inbound, outbound } = start(t, family);
    const [outgoing, incoming] = [link.outgoing(fields), link.incoming(fields)];
    t.strictSame(rig.send(outgoing).wire, [sealAh(outbound, outgoing, 1, asSigned)]);

    const sealed = sealAh(inbound, incoming, 1, asSigned);
    t.strictSame(rig.receive(changed(sealed, mutable)), delivered(changed(incoming, mutable)));
    for (const at of immutable) {
      t.strictSame(rig.receive(changed(sealed, { [at]: 1 })), dropped({ bad_icv: 1 }), `at ${at}`);
    }
  });
}

t.test('a source route is signed as it will arrive', async (t) => {
  const v4 = start(t, 4);
  const loose = v4.link.outgoing({ options: hex('830704 c6336409 00') });
  const atLastHop = (packet) => packet.fill(0, 20, 27).set(hex('c6336409'), 16);
  t.strictSame(v4.rig.send(loose).wire, [sealAh(v4.outbound, loose, 1, atLastHop)]);

  const v6 = start(t, 6);
  const route = Buffer.concat([hex('04 00 02 00000000'), HOP_1, HOP_2]);
  const routed = v6.link.outgoing({ extensions: [[43, route]] });
  const onArrival = (packet) => {
    packet.set(Buffer.concat([routed.subarray(24, 40), HOP_1]), 48);
    packet.set(HOP_2, 24);
    packet[43] = 0;
  };
  t.strictSame(v6.rig.send(routed).wire, [sealAh(v6.outbound, routed, 1, onArrival)]);
});

t.test('options that overrun their header are malformed', async (t) => {
  for (const [family, fields] of [
    [4, { options: hex('07090400') }],
    [4, { options: hex('07000000') }],
    [6, { extensions: [[60, hex('00 1e09 00000000')]] }],
    [6, { extensions: [[43, hex('00 0005 00000000')]] }],
  ]) {
    const { rig, link } = start(t, family);
    t.strictSame(rig.send(link.outgoing(fields)), dropped({ malformed: 1 }));
    t.strictSame(rig.receive(link.seal(link.incoming(fields))), dropped({ malformed: 1 }));
  }
});
