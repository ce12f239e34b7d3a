import t from 'tap';
import { CIPHERS, INTEGRITIES } from '#ipsec/algorithms.js';
import { hex, parse, payloadChecksum, range, withPayload } from '../support/packets.js';
import { delivered, dropped, NAT_T, Rig } from '../support/rig.js';
import { open, sealEsp } from '../support/twin.js';

// node:crypto has no XCBC; the producers' conformance suite holds it to its RFC.
const HMACS = INTEGRITIES.filter(({ keyword }) => keyword !== 'aesxcbc');
const SUITES = [
  ...CIPHERS.map(({ kind, keyword }) => (kind === 'plain' ? `${keyword}-sha256` : keyword)),
  ...HMACS.map(({ keyword }) => `aes128-${keyword}`),
];
const ONE_OF_EACH_KIND = ['aes128gcm16', 'aes128gmac', 'aes128-sha256', 'aes128ctr-sha1'];

/** Sixteen sizes in a row meet every length of padding. */
function exchange(t, rig, link, fields, name) {
  const outgoing = range(16, 100).map((size) => link.outgoing({ size, ...fields }));
  const incoming = range(16, 100).map((size) => link.incoming({ size, ...fields }));
  const opened = rig.send(...outgoing).wire.map((packet) => link.open(packet));
  const { tun } = rig.receive(...incoming.map((packet) => link.seal(packet)));
  t.ok(Buffer.concat([...opened, ...tun]).equals(Buffer.concat([...outgoing, ...incoming])), name);
}

for (const drivers of [['openssl', 'software'], ['software']]) {
  t.test(`every algorithm agrees with the twin, on ${drivers[0]}`, async (t) => {
    const rig = new Rig(t, { drivers });
    for (const sas of SUITES) {
      exchange(t, rig, rig.connect({ sas, policy: rig.addPolicy({ order: -t.count }) }), {}, sas);
    }
  });
}

t.test('every mode, family and bundle agrees with the twin', async (t) => {
  const bundles = ['ah:sha1', 'ah:sha256', 'aes128 ah:sha512', 'ipcomp aes128gcm16 ah:sha256'];
  const rig = new Rig(t);
  for (const sas of [...ONE_OF_EACH_KIND, 'ipcomp aes128-sha256', 'ipcomp ah:md5', ...bundles]) {
    for (const udp of sas.includes('ah:') ? [undefined] : [undefined, NAT_T]) {
      for (const [mode, family, inner] of [
        ['tunnel', 4, 4],
        ['tunnel', 4, 6],
        ['tunnel', 6, 4],
        ['tunnel', 6, 6],
        ['transport', 4, 4],
        ['transport', 6, 6],
      ]) {
        const link = rig.connect({ sas, mode, family, udp });
        const name = `${sas}, ${mode}, ${inner} over ${family}${udp ? ' in UDP' : ''}`;
        exchange(t, rig, link, { family: inner }, name);
        rig.engine.removePolicy(link.params.policy);
      }
    }
  }
});

for (const sas of [...ONE_OF_EACH_KIND, 'chacha20poly1305', 'aes128ccm8', 'ah:sha256']) {
  t.test(`${sas}: extended sequence numbers cross 2^32`, async (t) => {
    for (const mode of ['tunnel', 'transport']) {
      const rig = new Rig(t);
      const link = rig.connect({ sas, mode, esn: true });
      const numbers = [2n ** 32n - 1n, 2n ** 32n, 2n ** 32n + 1n];
      const [outgoing, incoming] = [link.outgoing(), link.incoming()];
      link.child.outbound[0].sequenceLow = 2 ** 32 - 2;
      const { wire } = rig.send(outgoing, outgoing, outgoing);
      const opened = numbers.map((number, index) => link.open(wire[index], number));
      t.strictSame(opened, [outgoing, outgoing, outgoing]);

      for (const number of [2n ** 31n - 1n, 2n ** 32n - 3n, ...numbers.toReversed()]) {
        t.strictSame(rig.receive(link.seal(incoming, number)), delivered(incoming));
      }
      t.strictSame(rig.receive(link.seal(incoming, 5n)), dropped({ bad_icv: 1 }), 'old high word');
    }
  });

  t.test(`${sas}: no altered or shortened packet passes, or moves the window`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ sas });
    const inner = link.incoming({ size: 40 });
    const sealed = link.seal(inner);
    const { protocol, payload } = parse(sealed);
    const spoiled = range(payload.length).flatMap((at) => [
      withPayload(sealed, protocol, payload.with(at, payload[at] ^ 0x80)),
      withPayload(sealed, protocol, payload.subarray(0, at)),
    ]);
    const { tun, drops } = rig.receive(...spoiled);
    t.strictSame(tun, []);
    t.strictSame(Object.keys(drops), ['truncated', 'unknown_spi', 'bad_icv']);
    t.equal(drops.truncated + drops.unknown_spi + drops.bad_icv, spoiled.length);
    t.strictSame(rig.receive(sealed), delivered(inner));
  });
}

t.test('an authentic packet with a bad trailer or inside is dropped', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const tunnelled = link.tunnel(link.incoming({ size: 100 }));
  const cases = [
    ['bad_padding', -2, 255, 'more padding than payload'],
    ['bad_padding', -3, 0, 'padding that does not count up'],
    ['malformed', -1, 41, 'IPv4 announced as IPv6'],
    ['malformed', 0, 0x55, 'no IP version'],
    ['malformed', 0, 0x44, 'a header of 16 bytes'],
    ['truncated', 3, 101, 'an inner length beyond the payload'],
    ['policy_mismatch', -1, 17, 'transport mode on the SA of a tunnel'],
    ['dummy', -1, 59, 'no next header'],
  ];
  cases.forEach(([reason, at, value, name], index) => {
    const edit = (body) => (body[at < 0 ? body.length + at : at] = value);
    const packet = sealEsp(link.params.inbound[0], tunnelled, index + 1, edit);
    t.strictSame(rig.receive(packet), dropped({ [reason]: 1 }), name);
  });
});

t.test('sequence numbers end, and wrap only with manual keys and no window', async (t) => {
  for (const [fields, drops] of [
    [{}, { sequence_exhausted: 2 }],
    [{ replayWindow: 0 }, { sequence_exhausted: 2 }],
    [{ manual: true }, { sequence_exhausted: 2 }],
    [{ manual: true, replayWindow: 0 }, {}],
  ]) {
    const rig = new Rig(t);
    const link = rig.connect(fields);
    link.child.outbound[0].sequenceLow = 2 ** 32 - 2;
    const result = rig.send(link.outgoing(), link.outgoing(), link.outgoing());
    t.strictSame(result.drops, drops, JSON.stringify(fields));
    t.strictSame(link.open(result.wire[0], 2 ** 32 - 1), link.outgoing());
  }
});

t.test('an IV never repeats under one key, across restarts too', async (t) => {
  for (const sas of ['aes128gcm16', 'aes128-sha256']) {
    const ivs = range(10).flatMap(() => {
      const rig = new Rig(t);
      const link = rig.connect({ sas, manual: true, replayWindow: 0 });
      Object.assign(link.child.outbound[0], { sequenceLow: 2 ** 32 - 100, ivLow: -100 });
      const { wire } = rig.send(...Array(300).fill(link.outgoing()));
      return wire.map((packet) => packet.toString('hex', 28, 36));
    });
    t.equal(new Set(ivs).size, 3000, sas);
  }
});

t.test('what is sent does not depend on what the pool held before', async (t) => {
  const run = (stale, fields) => {
    const rig = new Rig(t, { stale, fillRandom: (bytes) => bytes.fill(1) });
    const link = rig.connect(fields);
    rig.engine.sendDummy(link.child, 77);
    const sizes = [61, 200, 1500, 4000];
    const both = (size) => [true, false].map((df) => link.outgoing({ size, df }));
    return rig.send(...sizes.flatMap(both));
  };
  for (const fields of [
    { sas: 'null-sha256', tfcPadTo: 999, udp: NAT_T },
    { sas: 'aes128gmac', esn: true, family: 6 },
    { sas: 'ipcomp aes128 ah:sha256', family: 6 },
    { sas: 'aes128gcm16 ah:sha1', mode: 'transport' },
  ]) {
    const result = run(0x00, fields);
    t.ok(result.wire.length >= 5 && result.tun.length >= 1, 'packets and ICMP errors came out');
    t.strictSame(run(0xff, fields), result, fields.sas);
  }
});

t.test('TFC padding hides the size, and is cut off on arrival', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ tfcPadTo: 9000 });
  const [small, large] = [link.outgoing({ size: 60 }), link.outgoing({ size: 1400 })];
  const { wire } = rig.send(small, large);
  t.strictSame([wire[0].length, wire[1].length], [1500, 1500], 'up to the MTU, and no further');
  t.strictSame(link.open(wire[0]), Buffer.concat([small], 1446));
  const inner = link.incoming();
  t.strictSame(rig.receive(link.seal(Buffer.concat([inner], 700))), delivered(inner));
});

t.test('a dummy packet has no next header, and fits the path', async (t) => {
  for (const mode of ['tunnel', 'transport']) {
    const rig = new Rig(t);
    const link = rig.connect({ mode });
    rig.engine.sendDummy(link.child, 9000);
    const { wire } = rig.flush();
    t.strictSame([wire.length, wire[0].length], [1, 1500], mode);
    t.equal(parse(open(link.params.outbound, wire[0], 1)).protocol, 59);
  }
});

t.test('a child sends dummies at its average rate, and only while it is the sender', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ dummyIntervalMs: 1000, tfcPadTo: 600 });
  let nowMs = 0;
  const sizesWithin = (seconds) =>
    Array.from({ length: 2 * seconds }).flatMap(() => {
      rig.engine.tick((nowMs += 500));
      return rig.flush().wire.map(({ length }) => length);
    });
  const sizes = sizesWithin(2000);
  t.ok(sizes.length > 1700 && sizes.length < 2200, `${sizes.length} in 2,000 s`);
  t.ok(sizes.every((size) => size > 600 && size <= 1500));
  t.ok(new Set(sizes).size > 100, 'their sizes vary');
  rig.engine.deactivate(link.child);
  t.same(sizesWithin(10), []);
  rig.engine.activate(link.child);
  t.not(sizesWithin(10).length, 0);
  rig.engine.remove(link.child);
  t.same(sizesWithin(10), []);
});

t.test('transport mode leaves options and extension headers in front', async (t) => {
  const padding = hex('00 0104 00000000');
  const extensions = [0, 60].map((type) => [type, padding]);
  for (const [family, fields] of [
    [4, { options: hex('94040000 01010100') }],
    [6, { extensions }],
  ]) {
    const rig = new Rig(t);
    const link = rig.connect({ mode: 'transport', family });
    exchange(t, rig, link, fields, `IPv${family}`);
  }
});

t.test('transport mode through a NAT redoes the checksum only when told to', async (t) => {
  for (const repairChecksums of [true, false]) {
    const rig = new Rig(t);
    const link = rig.connect({ mode: 'transport', udp: NAT_T, repairChecksums });
    const beforeNat = parse(link.incoming({ from: '192.168.0.9' }));
    const { tun } = rig.receive(link.seal(withPayload(link.incoming(), 17, beforeNat.payload)));
    t.equal(payloadChecksum(tun[0]) === 0, repairChecksums);
  }
});

t.test('in transport mode, TFC padding after UDP is cut off before that', async (t) => {
  for (const repairChecksums of [true, false]) {
    const rig = new Rig(t);
    const link = rig.connect({ mode: 'transport', repairChecksums });
    const packet = link.incoming();
    const padded = withPayload(
      packet,
      17,
      Buffer.concat([parse(packet).payload, Buffer.alloc(99)]),
    );
    t.strictSame(rig.receive(link.seal(padded)), delivered(packet));
  }
});

t.test('the high word of an ESN is followed even without a replay window', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect({ esn: true, replayWindow: 0 });
  const inner = link.incoming();
  for (const step of [1n, 2n, 3n, 4n, 5n, 5n])
    t.strictSame(rig.receive(link.seal(inner, step << 30n)), delivered(inner));
});
