// IPsec inside other framings and tunnels.
import { spawnSync } from 'node:child_process';
import t from 'tap';
import { fragments, hex as bytes, ip, range, udp } from '../../../ipsec/support/packets.js';
import { CARRIERS, FRAMINGS, OUTER_ENDS } from './support/carriers.js';
import { pcap, pcapng, readEthernetPcap } from './support/pcap.js';
import { fixture, play, scratchFile, trace } from './support/traces.js';

const traces = [
  'esp-tunnel-v6-gcm256-16',
  'ah-tunnel-v4-sha1',
  'esp-tunnel-v4-gcm256-16-udp-natport',
  'esp-tunnel-v4-gcm128-16-frag',
].map(trace);
const [wire, plain, keys] = ['wire', 'plain', 'dump'].map((key) =>
  traces.flatMap((one) => one[key]),
);
const carried = (carry, packets = wire) =>
  packets.map((packet, index) => carry(packet, OUTER_ENDS[index % 2]));

async function givesAll(t, capture, name) {
  const { failures, output } = await play(capture, keys);
  t.same([failures, Buffer.concat(output).equals(Buffer.concat(plain))], [[], true], name);
}

t.test('each recorded capture gives three pings', async (t) => {
  for (const name of ['gre', 'gtpu', 'ipip', 'mpls', 'nflog', 'ppp', 'tzsp', 'vxlan']) {
    const result = await play(fixture(`wrapped-esp/${name}.pcap`), fixture('wrapped-esp/esp_sa'));
    const { ok, warnings, output } = result;
    t.same([ok, warnings, output.map((packet) => packet[9])], [true, [], [1, 1, 1]], name);
  }
});

t.test('every framing and carrier gives what Linux sent', async (t) => {
  for (const [name, [linkType, frame, bigEndian]] of Object.entries(FRAMINGS)) {
    await givesAll(t, pcap(wire.map(frame), { linkType, bigEndian }), name);
  }
  for (const [name, carry] of Object.entries(CARRIERS)) await givesAll(t, carried(carry), name);
});

t.test('tshark finds ESP in the same frames', async (t) => {
  const some = traces[0].wire.slice(0, 2);
  // In pcapng, tshark 4.0 does not read PPP's direction as it does in pcap.
  const framings = { ...FRAMINGS };
  delete framings['PPP with a direction'];
  const sections = [
    ...Object.values(framings).map(([linkType, frame, bigEndian]) =>
      pcapng(some.map(frame), { linkType, bigEndian }),
    ),
    ...Object.values(CARRIERS).map((carry) => pcapng(carried(carry, some))),
  ];
  const args = ['-nr', scratchFile(Buffer.concat(sections)), '-d', 'udp.port==8472,vxlan'];
  const { stdout } = spawnSync('tshark', [
    ...args,
    '-Y',
    'frame.encap_type',
    '-T',
    'fields',
    '-e',
    'esp.spi',
  ]);
  const spis = stdout.toString().split('\n');
  const names = Object.keys({ ...framings, ...CARRIERS }).flatMap((name) => [name, name]);
  t.same(
    names.filter((_, index) => spis[index] !== traces[0].spi),
    [],
  );
});

t.test('fragments of a carrier are put together, in any order', async (t) => {
  for (const name of ['GRE', 'IP in IP', 'VXLAN']) {
    const pieces = carried(CARRIERS[name]).flatMap((packet, id) =>
      fragments(packet, 64, id).reverse(),
    );
    await givesAll(t, pieces, name);
  }
});

t.test('carriers nest eight deep', async (t) => {
  const all = Object.values(CARRIERS);
  const nested = (depth) => range(depth).reduce((inner, i) => carried(all[3 * i], inner), wire);
  await givesAll(t, nested(8));
  const { verdicts, failures } = await play(nested(9), keys);
  t.same(verdicts, { too_deep: wire.length });
  t.same(failures, ['nothing was decrypted: frames lie inside more than 8 tunnels']);
});

t.test('802.11 in CAPWAP is read unless it is encrypted, a fragment, or no data', async (t) => {
  const [, wifi] = FRAMINGS['802.11'];
  const capwap = (header, control) =>
    carried((packet, ends) => {
      const data = Buffer.concat([
        bytes(`${header} 00000000 ${control}`),
        wifi(packet).subarray(2),
      ]);
      return udp({ ...ends, df: false, ports: [5247, 50_000], data });
    });
  await givesAll(t, capwap('00100300', '0802'));
  const others = [
    capwap('01100300', '0802'),
    capwap('00100380', '0802'),
    capwap('00100300', '0842'),
    capwap('00100300', '8000'),
  ];
  t.match((await play(others.flat(), keys)).failures, [/no ESP or AH; it holds UDP port 5247/]);
});

t.test('a snap length is blamed, and booked with the SA inside', async (t) => {
  const capture = pcap(carried(CARRIERS.VXLAN, traces[0].wire.slice(0, 1)), { snapLength: 120 });
  t.match((await play(capture, keys)).sas, [{ dropped: { snap_length: 1 } }]);
});

t.test('IKE inside a carrier is read', async (t) => {
  const capture = carried(CARRIERS.Geneve, readEthernetPcap(fixture('key-sources/charon.pcap')));
  const { ike, packets } = await play(capture, fixture('key-sources/charon.log'), { ike: true });
  t.same([packets, ike.messages.map(({ note }) => note)], [4, ['', '', '', '']]);
});

t.test('a capture without IPsec says what it holds', async (t) => {
  const [ends] = OUTER_ENDS;
  const dns = udp({ ...ends, ports: [40_000, 53] });
  const packets = [dns, CARRIERS.GRE(dns, ends), ip({ ...ends, protocol: 1, payload: dns })];
  const frame = (type, body) => Buffer.concat([Buffer.alloc(12), bytes(type), body]);
  const frames = [...packets.map((packet) => frame('0800', packet)), frame('0806', dns)];
  t.same((await play(pcap(frames, { linkType: 1 }), keys)).failures, [
    'nothing was decrypted: the capture shows no ESP or AH; it holds UDP port 53 (2 frames), ARP (1 frame), ICMP (1 frame)',
  ]);
});
