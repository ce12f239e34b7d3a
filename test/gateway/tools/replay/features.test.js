// Combinations that the recordings lack, made by the engine's independent twin.
import t from 'tap';
import { fragments, ip, range, udp } from '../../../ipsec/support/packets.js';
import { seal } from '../../../ipsec/support/twin.js';
import { pcap } from './support/pcap.js';
import { hexKey, inUdp, newSa, plainPackets, tunnel, xfrmAdd } from './support/sas.js';
import { hex, play, trace } from './support/traces.js';

const PROPOSALS =
  'aes128-sha256 aes128ctr-sha512 3des-sha1 null-md5 aes128gcm16 aes256gcm8 aes128ccm12 aes128gmac chacha20poly1305 ah-sha384';
const plain = plainPackets(6);

function yields(t, report, packets, message) {
  t.same([report.failures, hex(report.output)], [[], hex(packets)], message);
}

function wildcardRow({ key }, destination = '*') {
  return `"IPv4","*","${destination}","*","AES-GCM with 16 octet ICV [RFC4106]","${hexKey(key)}","NULL",""\n`;
}

t.test('ESN, with a dump from before or after the capture', async (t) => {
  const dumps = {
    before: 'replay-seq-hi 40 replay-seq 0xfffffff0',
    after: 'replay-seq-hi 41 replay-seq 3',
    'long before': 'replay-seq-hi 0',
    'long after': 'replay-seq-hi 90 replay-seq 0x90000000',
  };
  for (const proposal of PROPOSALS.split(' ')) {
    const sa = newSa(proposal);
    const wire = plain.map((packet, i) => tunnel(sa, packet, (41n << 32n) + BigInt(i - 3)));
    for (const [when, counters] of Object.entries(dumps)) {
      const keys = xfrmAdd(sa, `mode tunnel flag esn ${counters}`);
      yields(t, await play(wire, keys, { replayWindow: 32 }), plain, `${proposal}, ${when}`);
    }
  }
});

t.test("ESN with the sender's dump, with gaps, and with a format that has no ESN", async (t) => {
  const sa = newSa('aes128gcm16');
  const wireAt = (numbers) => plain.map((packet, i) => tunnel(sa, packet, numbers[i]));
  const far = wireAt(range(6).map((i) => (0x84c0en << 32n) + BigInt(i)));
  yields(t, await play(far, xfrmAdd(sa, 'mode tunnel flag esn replay-oseq-hi 0x84c0f')), plain);
  const gaps = wireAt([1n, 0xc0000000n, 0xc0000001n, 0x500000007n, 0x500000006n, 0x500000009n]);
  yields(t, await play(gaps, xfrmAdd(sa, 'mode tunnel flag esn')), plain);
  const found = await play(gaps, wildcardRow(sa));
  yields(t, found, plain);
  t.equal(found.sas[0].algorithm, 'aes128gcm16-esn');
});

t.test('one SPI for two destinations, and rekeys', async (t) => {
  const sas = [
    newSa('aes128gcm16'),
    newSa('aes128gcm16', { to: '192.0.2.3' }),
    newSa('aes128gcm16', { spi: 0xf0001002 }),
    newSa('aes128gcm16'),
  ];
  const wire = sas.flatMap((sa) => plain.map((packet, i) => tunnel(sa, packet, i + 1)));
  const all = sas.flatMap(() => plain);
  const keys = sas.map((sa) => xfrmAdd(sa));
  yields(t, await play(wire, keys, { replayWindow: 32 }), all, 'also new keys for the same SPI');
  yields(t, await play(wire, sas.map((sa) => wildcardRow(sa)).join('')), all, 'wildcards alone');

  const partial = await play(wire.slice(0, 12), keys[0]);
  yields(t, partial, plain);
  t.match(partial.unknown, [{ destination: '192.0.2.3', packets: 6, reason: /other addresses/ }]);
  t.notOk((await play(wire.slice(0, 12), keys[0], { strict: true })).ok);
});

t.test('UDP on any port, among IKE, keepalives and other datagrams', async (t) => {
  const sa = newSa('aes128gcm16');
  for (const ports of [
    [4500, 61000],
    [1234, 5678],
  ]) {
    const datagram = (data, other = ports) => udp({ ...sa, ports: other, data });
    const wire = plain.flatMap((packet, i) => [
      datagram(Buffer.of(0xff)),
      datagram(Buffer.alloc(40)),
      datagram(Buffer.alloc(60, 7), [500, 500]),
      datagram(Buffer.alloc(60, 9), [53, 53]),
      ...fragments(inUdp(sa, tunnel(sa, packet, i + 1), ports), 96).reverse(),
    ]);
    const described = xfrmAdd(sa, `mode tunnel encap espinudp ${ports.join(' ')} 0.0.0.0`);
    for (const keys of [described, xfrmAdd(sa), wildcardRow(sa)]) {
      yields(t, await play(wire, keys, { strict: true }), plain, `port ${ports[0]}`);
    }
    const { verdicts } = await play(wire, described);
    t.same(verdicts, { keepalive: 6, ike: 12, not_ipsec: 6, fragment: 6, ok: 6 });
  }
});

t.test('nested tunnels and bundles, with fragments at each level', async (t) => {
  const large = plainPackets(3, 3000);
  const ipcomp = { protocol: 'ipcomp', spi: 0x4321 };
  for (const [from, to] of [
    ['10.8.0.1', '10.8.0.2'],
    ['fd00::1', 'fd00::2'],
  ]) {
    const inner = newSa('aes128-sha256', { spi: 0x2001, from, to });
    const outer = [newSa('chacha20poly1305'), newSa('ah-sha256')];
    const keys = [xfrmAdd(inner), xfrmAdd(outer[0]), xfrmAdd(outer[1], 'mode transport')];
    const carry = (packets) =>
      packets.flatMap((packet, i) => fragments(tunnel([ipcomp, ...outer], packet, i + 1), 64, 7));
    const sealed = large.map((packet, i) => tunnel(inner, packet, i + 1));
    const pieces = sealed.flatMap((packet, i) => fragments(packet, 1200, i).reverse());
    yields(t, await play(carry(pieces), keys), large, `ESP to ${to}`);
    const inDatagrams = sealed.map((packet) => inUdp(inner, packet, [4500, 4500]));
    const udpPieces = inDatagrams.flatMap((packet, i) => fragments(packet, 1200, i));
    yields(t, await play(carry(udpPieces), keys), large, `UDP to ${to}`);
    yields(t, await play(carry(pieces), keys.slice(1)), pieces, 'without the inner key');
  }
});

t.test('what lies inside an SA comes out as it is', async (t) => {
  const sa = newSa('aes128gcm16');
  const pieces = fragments(udp({ ...sa, size: 3000, df: false }), 1200);
  const keys = xfrmAdd(sa, 'mode tunnel encap espinudp 4500 4500 0.0.0.0');
  yields(
    t,
    await play(
      pieces.map((one, i) => tunnel(sa, one, i + 1)),
      keys,
    ),
    pieces,
    'fragments',
  );
  const ipInIp = ip({ ...sa, protocol: 4, payload: plain[0] });
  const transport = await play([seal([sa], ipInIp, 1)], xfrmAdd(sa, 'mode transport'));
  yields(t, transport, [ipInIp], 'IP in IP under transport mode');
  const jumbo = plainPackets(200, 60000).slice(-70);
  const compressed = jumbo.map((one, i) =>
    tunnel([{ protocol: 'ipcomp', spi: 2 }, sa], one, i + 1),
  );
  t.ok(Buffer.concat((await play(compressed, keys)).output).equals(Buffer.concat(jumbo)), '60 kB');
  const dummy = seal([sa], ip({ ...sa, protocol: 59, payload: Buffer.alloc(9) }), 2);
  yields(t, await play([tunnel(sa, plain[0], 1), dummy], keys), [plain[0]], 'but not a dummy');
});

t.test('ESP is read under an AH that has no key', async (t) => {
  for (const name of [
    'esp-ah-transport-v4-cbc128-sha1-sha256',
    'esp-ah-tunnel-v6-gcm128-16-sha1',
  ]) {
    const { wire, plain, dump } = trace(name);
    const espAlone = dump.slice(dump.lastIndexOf('\nsrc '));
    const report = await play(wire, espAlone);
    yields(t, report, plain, name);
    t.match(report.unknown, [{ protocol: 'ah', packets: 12 }]);
    t.notOk((await play(wire, espAlone, { strict: true })).ok);
    const carrier = newSa('aes128gcm16', { from: '10.8.0.1', to: '10.8.0.2' });
    const nested = wire.map((packet, i) => tunnel(carrier, packet, i + 1));
    yields(t, await play(nested, [espAlone, xfrmAdd(carrier)]), plain, 'inside a tunnel');
    yields(t, await play(nested, xfrmAdd(carrier)), wire, 'with neither key, both stay on');
  }
});

t.test('a capture that is cut off among the fragments of a packet has not failed', async (t) => {
  const { wire, plain, dump } = trace('esp-tunnel-v4-gcm128-16-frag');
  const cutOff = (frames) => play(pcap(frames).subarray(0, -20), dump);
  const report = await cutOff(wire.slice(0, 4));
  yields(t, report, plain.slice(0, 2));
  t.match(report.warnings.at(-1), /cut off/);
  const withLoss = await cutOff(wire.toSpliced(3, 1));
  t.same(withLoss.sas[0].dropped, { reassembly_abandoned: 1 }, 'but an earlier loss counts');
});

t.test('transport mode changes an IPv4 id of 0 only for AH', async (t) => {
  const packet = udp({ from: '192.0.2.1', to: '192.0.2.2', size: 100 }).fill(0, 4, 6);
  const idUnder = async (...proposals) => {
    const keys = proposals.map((proposal) => xfrmAdd(newSa(proposal), 'mode transport'));
    const { output } = await play([packet], keys, { outbound: true });
    return (await play(output, keys)).output[0].readUInt16BE(4);
  };
  t.equal(await idUnder('aes128gcm16'), 0);
  t.not(await idUnder('ah-sha256'), 0);
  t.not(await idUnder('aes128gcm16', 'ah-sha256'), 0);
});

t.test('AH and UDP encapsulation cannot send together', async (t) => {
  const encapsulated = (proposal) =>
    xfrmAdd(newSa(proposal), 'mode tunnel encap espinudp 4500 4500 0.0.0.0');
  const bareAh = xfrmAdd(newSa('ah-sha256'), 'mode tunnel');
  for (const keys of [encapsulated('ah-sha256'), [encapsulated('aes128gcm16'), bareAh]]) {
    await t.rejects(play(plain, keys, { outbound: true }), {
      name: 'ConfigError',
      message: /UDP encapsulation together with AH/,
    });
  }
  t.ok((await play(plain, encapsulated('aes128gcm16'), { outbound: true })).ok);
});

t.test('duplicates are reported, and dropped only on request', async (t) => {
  const { wire, plain, dump } = trace('esp-tunnel-v4-gcm128-16-esnwrap');
  const kept = await play([...wire, wire[2], wire[11]], dump);
  yields(t, kept, [...plain, plain[2], plain[11]]);
  t.same(
    kept.list.filter(({ duplicate }) => duplicate).map(({ frame }) => frame),
    [13, 14],
  );
  t.equal(kept.sas[0].duplicates, 2);
  const dropped = await play([...wire, wire[2], wire[11]], dump, { replayWindow: 4 });
  t.same(hex(dropped.output), hex(plain));
  t.same([dropped.ok, dropped.sas[0].dropped], [false, { replay_too_old: 1, replay_duplicate: 1 }]);
});

t.test('each failure has its reason', async (t) => {
  const { wire, plain, dump, key, spi, dst } = trace('esp-tunnel-v4-cbc128-sha1');
  const altered = wire.map((packet) => Buffer.from(packet));
  altered[0][50] ^= 1;
  const secret = `${spi}@${dst} aes128-cbc-hmac96:${key}`;
  const forged = await play(altered, [secret, dump]);
  t.same(hex(forged.output), hex(plain.slice(1)), 'a key that cannot verify lets no forgery by');
  t.match(forged, { ok: false, failures: [/1 packet failed.*wrong key/] });

  const wrong = await play(wire, secret.replace(key, `0x${'5a'.repeat(16)}`));
  t.match(wrong, { ok: false, packets: 0, failures: [/wrong key/] });

  const wrongCipherKey = await play(wire, dump.replace(key, `0x${'5a'.repeat(16)}`));
  t.match(wrongCipherKey.failures[0], /12 packets failed.*wrong key for the cipher/);
  const wrongIcvSize = await play(wire, dump.replace(/ 96$/m, ' 160'));
  t.match(wrongIcvSize.failures[0], /12 packets failed.*does not fit the cipher and ICV/);

  const cut = await play(pcap(wire, { snapLength: 150 }), dump);
  const fits = (_, i) => wire[i].length <= 150;
  t.same(hex(cut.output), hex(plain.filter(fits)));
  t.same(cut.sas[0].dropped, { snap_length: 12 - wire.filter(fits).length });
  t.match(await play(pcap(wire, { snapLength: 22 }), dump), { failures: [/snap length/] });

  const split = trace('esp-tunnel-v4-gcm128-16-frag');
  const lost = split.wire.findIndex((packet) => (packet.readUInt16BE(6) & 0x1fff) > 0);
  const incomplete = await play(split.wire.toSpliced(lost, 1), split.dump);
  t.match(incomplete, { ok: false, packets: 11, failures: [/fragments are missing/] });
  t.match(await play(plain, dump), { ok: false, failures: [/no ESP or AH/] });
});

t.test('unknown SPIs are listed up to a limit, and all are counted', async (t) => {
  const sa = newSa('aes128gcm16');
  const payload = (i) => Buffer.from(`${i}`.padEnd(40));
  const noise = range(1500).map((i) => ip({ ...sa, protocol: 50, payload: payload(i) }));
  const report = await play([...noise, tunnel(sa, plain[0], 1)], xfrmAdd(sa));
  t.same(
    [report.ok, report.unknown.length, report.verdicts],
    [true, 1024, { unknown_spi: 1500, ok: 1 }],
  );
});
