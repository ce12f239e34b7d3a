// The expected packets are built afresh with their own checksums, not adjusted.
import t from 'tap';
import { Translator } from '#ipsec/datapath/translator.js';
import { parseIp } from '#ipsec/ip/header.js';
import { PacketPool } from '#ipsec/packet.js';
import { formatSelector } from '#ipsec/spd/selector.js';
import { selectorsSeen } from '#ipsec/spd/translation.js';
import {
  fragments,
  hex,
  ICMP,
  ICMPV6,
  ip,
  range,
  TCP,
  udp,
  withChecksum,
} from '../support/packets.js';
import { net } from '../support/rig.js';

const mapping = (here, there) => ({ here: net(here), there: net(there) });
const NAT = {
  local: [mapping('10.1.0.0/23', '10.201.4.0/23'), mapping('fd01::/61', 'fd99:0:0:8::/61')],
  remote: [mapping('10.202.0.0/24', '10.1.0.0/24'), mapping('fd02::/64', 'fd01::/64')],
};
const ENDS = {
  4: { here: ['10.1.1.5', '10.202.0.7'], there: ['10.201.5.5', '10.1.0.7'], router: '172.16.0.1' },
  6: { here: ['fd01:0:0:3::5', 'fd02::7'], there: ['fd99:0:0:b::5', 'fd01::7'], router: 'fd77::1' },
};
const pool = new PacketPool({ packets: 1, largePackets: 0, shared: false });

function translate(direction, bytes) {
  const packet = pool.copyOf(bytes);
  parseIp(packet);
  const verdict = new Translator(NAT, direction).translate(packet);
  pool.release(packet);
  return verdict === 'pass' ? Buffer.from(pool.bytes.subarray(packet.start, packet.end)) : verdict;
}

const icmp = (from, to, [v4, v6], body) => {
  const [protocol, type] = from.includes(':') ? [ICMPV6, v6] : [ICMP, v4];
  const payload = Buffer.concat([Buffer.of(type), hex('00 0000 00000500'), body]);
  return withChecksum(ip({ from, to, protocol, payload }));
};
const tcp = (from, to) =>
  withChecksum(ip({ from, to, protocol: TCP, payload: Buffer.from(range(31)) }));

const PACKETS = {
  TCP: tcp,
  UDP: (from, to) => udp({ from, to }),
  echo: (from, to) => icmp(from, to, [8, 128], hex('010203')),
  'a first fragment': (from, to) => fragments(udp({ from, to, df: false, size: 200 }), 64)[0],
  'a later fragment': (from, to) => fragments(udp({ from, to, df: false, size: 200 }), 64)[1],
  'an error': (from, to) => icmp(from, to, [3, 1], udp({ from: to, to: from })),
  "a router's error": (from, to, router) => icmp(router, to, [3, 2], tcp(to, from)),
  'an error that quotes little': (from, to) =>
    icmp(from, to, [11, 3], tcp(to, from).subarray(0, -23)),
};

for (const [family, { here, there, router }] of Object.entries(ENDS)) {
  t.test(`IPv${family}`, async (t) => {
    for (const [name, make] of Object.entries(PACKETS)) {
      t.same(translate('outbound', make(...here, router)), make(...there, router), `${name}, out`);
      const [arrived, delivered] = [there, here].map((ends) => make(...ends.toReversed(), router));
      t.same(translate('inbound', arrived), delivered, `${name}, in`);
    }
  });
}

t.test("UDP's zero checksum stays, and no other becomes zero", async (t) => {
  const { here, there } = ENDS[4];
  const bare = ([from, to]) => udp({ from, to }).fill(0, 26, 28);
  t.same(translate('outbound', bare(here)), bare(there));
  const withData = ([from, to], data) => udp({ from, to, data });
  const cancelling = withData(there, hex('0000')).subarray(26, 28);
  t.equal(translate('outbound', withData(here, cancelling)).readUInt16BE(26), 0xffff);
});

t.test("a peer cannot use this side's names", async (t) => {
  const inbound = (from, to) => translate('inbound', udp({ from, to }));
  t.equal(inbound('10.202.0.7', '10.201.4.5'), 'selector_mismatch');
  t.equal(inbound('10.1.0.7', '10.1.0.5'), 'selector_mismatch');
  t.same(inbound('10.9.0.7', '10.8.0.5'), udp({ from: '10.9.0.7', to: '10.8.0.5' }));
});

t.test('selectors keep their ports, and lose the addresses whose names are taken', async (t) => {
  const seen = (view, selector) =>
    selectorsSeen(view, [selector], NAT.remote).map(formatSelector).join(' ');
  t.equal(seen('here', net('10.1.0.128/25', TCP, 22)), '10.202.0.128/25[tcp/22]');
  t.equal(seen('there', net('10.202.0.9')), '10.1.0.9/32');
  t.equal(seen('here', net('10.1.0.0/23')), '10.202.0.0/24 10.1.1.0/24');
  t.equal(seen('here', net('10.202.0.0/23')), '10.202.1.0/24');
});
