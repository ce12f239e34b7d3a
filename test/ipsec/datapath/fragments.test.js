import t from 'tap';
import { MAX_DATAGRAMS, REASSEMBLY_TIMEOUT_MS } from '#ipsec/ip/reassembly.js';
import fc from '../../support/fast-check.js';
import { finish, fragments, hex, joinPayloads, parse, range, UDP } from '../support/packets.js';
import { delivered, dropped, NAT_T, net, Rig } from '../support/rig.js';
import { sealAh, sealEsp } from '../support/twin.js';

const longest = (packets) => Math.max(...packets.map(({ length }) => length));

/** The datagram that outer fragments of ours add up to. */
function joined(pieces) {
  const { family, protocol } = parse(pieces[0]);
  const header = Buffer.from(pieces[0].subarray(0, family === 4 ? 20 : 40));
  header[6] = family === 4 ? 0 : protocol;
  return finish(Buffer.concat([header, joinPayloads(pieces)]));
}

t.test('pitfall 7: without DF every size crosses, and no outer packet is a fragment', async (t) => {
  for (const sas of ['aes128gcm16', 'aes256-sha512', '3des-sha1', 'chacha20poly1305']) {
    for (const udp of [undefined, NAT_T]) {
      const rig = new Rig(t);
      const link = rig.connect({ sas, udp });
      const failures = [...range(40, link.child.mtu - 20), 1600, 8000].filter((size) => {
        const packet = link.outgoing({ size, df: false });
        const { wire } = rig.send(packet);
        const pieces = wire.map((outer) => link.open(outer));
        const isCutIfNeeded = pieces.length > 1 === size > link.child.mtu;
        const isIntact = joinPayloads(pieces).equals(parse(packet).payload);
        return longest(wire) > 1500 || !isCutIfNeeded || !isIntact;
      });
      t.strictSame(failures, [], sas);
    }
  }
});

t.test('a fragment is cut further, and later ones keep only the copied options', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ pathMtu: 600 });
  const packet = link.outgoing({ size: 3000, df: false, options: hex('94040000 07030400') });
  const pieces = rig.send(...fragments(packet, 1400)).wire.map((outer) => link.open(outer));
  t.strictSame(joinPayloads(pieces), parse(packet).payload);
  t.strictSame(pieces[0].subarray(20, 28), hex('94040000 07030400'));
  t.strictSame(pieces[1].subarray(20, 28), hex('94040000 01010100'));
});

for (const family of [4, 6]) {
  t.test(`outer IPv${family} fragments are taken in any order`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ family, sas: 'aes128gcm16 ah:sha256' });
    const inner = link.incoming({ size: 8000 });
    const pieces = fragments(link.seal(inner, 1, { id: 9 }), 1200);
    t.strictSame(rig.receive(...pieces.toReversed()), delivered(inner));
  });

  t.test(`transport mode over IPv${family} protects whole datagrams only`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ family, mode: 'transport' });
    const packet = link.outgoing({ size: 4000, df: false, id: 9 });
    const { wire } = rig.send(...fragments(packet, 1000).toReversed());
    t.ok(wire.length === 3 && longest(wire) <= 1500);
    t.strictSame(link.open(joined(wire)), packet);
  });

  t.test(`IPv${family} fragments are judged by the ports of their datagram`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ remote: [net('10.2.0.5', UDP, 53), net('fd02::5', UDP, 53)] });
    const shape = { family, size: 3000, df: false, id: 9 };
    const receive = (packet) =>
      rig.receive(...fragments(packet, 1000).map((one) => link.seal(one)));
    t.strictSame(receive(link.incoming(shape)), dropped({ selector_mismatch: 1 }));

    const incoming = link.incoming({ ...shape, ports: [53, 9] });
    const { tun } = receive(incoming);
    t.strictSame(joinPayloads(tun), parse(incoming).payload);
    t.ok(family === 4 || longest(tun) <= 1280, 'in a form that the kernel can forward');

    const outgoing = link.outgoing({ ...shape, ports: [9, 53] });
    const { wire } = rig.send(...fragments(outgoing, 1000));
    t.strictSame(link.open(joined(wire)), outgoing, 'the SA carries no later fragment');
  });
}

t.test('with no ports in the SPD, inner fragments pass as they are', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const pieces = fragments(link.incoming({ family: 6, size: 3000 }), 1400);
  t.strictSame(rig.receive(...pieces.map((piece) => link.seal(piece))), delivered(...pieces));
});

t.test('an IPv6 packet of the minimum MTU crosses a smaller tunnel', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ family: 6, pathMtu: 1280 });
  const packet = link.outgoing({ family: 6, size: 1280 });
  const { wire } = rig.send(packet);
  t.ok(wire.length === 2 && longest(wire) <= 1280);
  t.strictSame(link.open(joined(wire)), packet);

  const [, later] = fragments(link.outgoing({ family: 6, size: 4000 }), 1400);
  t.equal(rig.send(later).tun[0].readUInt32BE(44), 1280, 'a larger one is told the minimum');
});

t.test('no fragment is taken in transport mode, or from between two SAs', async (t) => {
  const rig = new Rig(t);
  const sas = 'aes128gcm16 ah:sha256';
  const link = rig.connect({ sas, family: 6, mode: 'transport' });
  rig.addPolicy({ action: 'discard', remote: [net('fd09::1', UDP, 53)] });
  const [first, last] = fragments(link.incoming({ size: 1000 }), 800);
  const [esp, ah] = link.params.inbound;
  // The protection has to go around the fragment header, so the twin is kept from seeing it.
  const disguised = (piece) => Buffer.from(piece).fill(253, 6, 7);
  const inBoth = sealAh(
    ah,
    sealEsp(esp, disguised(last), 1, (body) => body.fill(44, body.length - 1)),
    1,
  );
  const inAhOnly = sealAh(ah, disguised(first), 2, (signed) => signed.fill(44, 40, 41)).fill(
    44,
    40,
    41,
  );
  for (const packet of [inBoth, inAhOnly])
    t.strictSame(rig.receive(packet), dropped({ policy_mismatch: 1 }));
});

t.test('fragments from outside join no inner ones', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ local: [net('10.1.0.0/16', UDP, 2000)] });
  const [first, last] = fragments(link.incoming({ size: 1000 }), 800);
  t.strictSame(rig.receive(first, link.seal(last)), delivered());
  rig.engine.tick(REASSEMBLY_TIMEOUT_MS);
  t.strictSame(rig.flush(), dropped({ reassembly_abandoned: 2 }));
});

t.test('congestion on one fragment marks the datagram, or drops it', async (t) => {
  const [NOT_ECT, ECT0, CE] = [0, 2, 3];
  const rig = new Rig(t);
  const link = rig.connect({ local: [net('10.1.0.0/16', UDP, 2000), net('fd01::5', UDP, 2000)] });
  for (const family of [4, 6]) {
    const marked = (tos) => link.incoming({ family, tos, size: 1000, df: false, id: 9 });
    const receive = (...marks) =>
      rig.receive(...marks.map((tos, index) => link.seal(fragments(marked(tos), 800)[index])));
    t.strictSame(receive(ECT0, CE), delivered(marked(CE)));
    t.strictSame(receive(NOT_ECT, CE), dropped({ ecn_congestion: 1 }));
    t.strictSame(receive(CE, NOT_ECT), dropped({ ecn_congestion: 1 }));
  }
});

t.test('an overlap voids the datagram, and a copy does not', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const inner = link.incoming({ size: 1000 });
  const sealed = link.seal(inner);
  const [first, second] = fragments(sealed, 800);
  t.strictSame(rig.receive(first, fragments(sealed, 400)[1]), dropped({ bad_fragment: 2 }));
  t.strictSame(rig.receive(fragments(sealed, 804)[0]), dropped({ bad_fragment: 1 }), 'misaligned');
  t.match(rig.receive(first, first, second), { tun: [inner], drops: { bad_fragment: 1 } });
});

t.test('whatever their order, fragments join, and one that overlaps is found', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ replayWindow: 0 });
  const inner = link.incoming({ size: 1000 });
  const sealed = link.seal(inner);
  const [pieces, wider] = [64, 136].map((bytes) => fragments(sealed, bytes));
  const orders = fc.shuffledSubarray(pieces, { minLength: pieces.length });
  for (const [index, order] of fc.sample(orders, 21).entries()) {
    t.strictSame(rig.receive(...order), delivered(inner));
    const voided = dropped({ bad_fragment: pieces.length });
    t.strictSame(rig.receive(...order.slice(1), wider[index % 7]), voided);
  }
});

t.test('reassembly is bounded in room and in time', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const sealed = link.seal(link.incoming());
  const firsts = range(MAX_DATAGRAMS + 5).map((id) => fragments(sealed, 64, id)[0]);
  t.strictSame(rig.receive(...firsts), dropped({ reassembly_abandoned: 5 }));
  rig.engine.tick(REASSEMBLY_TIMEOUT_MS - 1);
  t.strictSame(rig.flush(), dropped({}));
  rig.engine.tick(REASSEMBLY_TIMEOUT_MS);
  t.strictSame(rig.flush(), dropped({ reassembly_abandoned: MAX_DATAGRAMS }));
});

t.test('fragments from strangers do not evict those inside a tunnel', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ policy: rig.addPolicy({ local: [net('10.1.0.0/16', UDP, 2000)] }) });
  const inner = link.incoming({ df: false });
  const [first, second] = fragments(inner, 64).map((fragment) => link.seal(fragment));
  t.strictSame(rig.receive(first), dropped({}));
  const flood = range(MAX_DATAGRAMS + 5).map((id) => fragments(first, 64, id)[0]);
  t.strictSame(rig.receive(...flood), dropped({ reassembly_abandoned: 6 }));
  t.strictSame(rig.receive(second).tun[0].subarray(12), inner.subarray(12));
});

t.test('a pool that runs dry in mid-datagram is counted', async (t) => {
  const rig = new Rig(t, { pool: { packets: 2 } });
  const link = rig.connect();
  const { wire, drops } = rig.send(link.outgoing({ size: 8000, df: false }));
  t.strictSame([wire.length, drops], [2, { no_buffer: 1 }]);
});
