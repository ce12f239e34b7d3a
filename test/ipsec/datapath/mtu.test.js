import t from 'tap';
import { innerMtu } from '#ipsec/datapath/mtu.js';
import { PATH_MTU_AGE_MS } from '#ipsec/sad/child.js';
import { AH, ESP, hex, parse, range, UDP } from '../support/packets.js';
import { dropped, NAT_T, Rig } from '../support/rig.js';
import { expectedTooBig, probeMtu } from '../support/too-big.js';

const mtusOf = ({ child }) => child.sas.map(({ mtu }) => mtu);

function report(rig, { params: { path, outbound } }, mtu) {
  const { protocol, spi } = outbound.at(-1);
  rig.engine.reportPathMtu(path.remote, path.udp ? UDP : { esp: ESP, ah: AH }[protocol], spi, mtu);
}

// ESP with CBC and SHA-256 adds 8 + 16 + 16 to whole blocks. AH adds 28, or 32 over IPv6.
for (const [family, before, after] of [
  [4, [1406, 1426, 1472], [1310, 1330, 1372]],
  [6, [1374, 1414, 1468], [1278, 1318, 1368]],
]) {
  t.test(`one ICMP error gives each SA of a bundle its MTU, over IPv${family}`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ sas: 'ipcomp aes128-sha256 ah:sha256', family });
    t.strictSame(mtusOf(link), before);
    report(rig, link, 1400);
    t.strictSame(mtusOf(link), after);
    probeMtu(t, rig, link, after[0], { pathMtu: 1400 });
  });
}

t.test('the MTU is exact: a byte more would not have fitted the path', async (t) => {
  for (const sas of ['aes128gcm16', 'aes128-sha512', '3des-md5', 'ah:sha384', 'aes128 ah:sha1']) {
    for (const udp of sas.includes('ah:') ? [undefined] : [undefined, NAT_T]) {
      for (const [mode, family] of ['tunnel', 'transport'].flatMap((one) => [
        [one, 4],
        [one, 6],
      ])) {
        const rig = new Rig(t, { pool: { packets: 4, largePackets: 0 } });
        const link = rig.connect({ sas, udp, mode, family });
        const wrong = range(17, 1400)
          .toReversed()
          .filter((pathMtu) => {
            report(rig, link, pathMtu);
            const { mtu } = link.child;
            const onWire = (size) => link.seal(link.incoming({ size })).length;
            const isExact = onWire(mtu) <= pathMtu && onWire(mtu + 1) > pathMtu;
            return !isExact || innerMtu(pathMtu, link.params) !== mtu;
          });
        t.strictSame(wrong, [], `${sas}, ${mode} over IPv${family}${udp ? ' in UDP' : ''}`);
      }
    }
  }
});

t.test('IPv6 inside, and options in transport mode, get their exact size too', async (t) => {
  const rig = new Rig(t);
  probeMtu(t, rig, rig.connect({ udp: NAT_T }), 1438, { family: 6 });
  const transport = rig.connect({ mode: 'transport', sas: 'aes128-sha256' });
  probeMtu(t, rig, transport, 1458);
  probeMtu(t, rig, transport, 1446, { options: hex('94040000') });
});

t.test('an error that names no SA of ours, or a larger size, changes nothing', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const { path, inbound, outbound } = link.params;
  const [{ spi }] = outbound;
  rig.engine.reportPathMtu(path.remote, ESP, spi + 1, 1000);
  rig.engine.reportPathMtu(path.remote, ESP, inbound[0].spi, 1000);
  rig.engine.reportPathMtu(path.remote, AH, spi, 1000);
  rig.engine.reportPathMtu('198.51.100.9', ESP, spi, 1000);
  report(rig, link, 9000);
  probeMtu(t, rig, link, 1446);
});

t.test('a lowered MTU stops at a floor, and ages back up', async (t) => {
  for (const [family, floor, overhead] of [
    [4, 576, 54],
    [6, 1280, 74],
  ]) {
    const rig = new Rig(t);
    const link = rig.connect({ family });
    rig.engine.tick(1000);
    report(rig, link, 0);
    report(rig, link, 1400);
    rig.engine.tick(1000 + PATH_MTU_AGE_MS - 1);
    t.equal(link.child.mtu, floor - overhead);
    rig.engine.tick(1000 + PATH_MTU_AGE_MS);
    t.equal(link.child.mtu, 1500 - overhead);
  }
});

t.test('a packet in flight when the MTU falls still fits the path', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  rig.feed('output', [link.outgoing({ size: 1446 })]);
  report(rig, link, 1000);
  t.strictSame(
    rig.flush().wire.map(({ length }) => length),
    [996, 524],
  );
});

t.test('ICMP answers are limited in rate, and none answers an error', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const error = Buffer.from(link.outgoing({ size: 1500 })).fill(1, 9, 10);
  parse(error).payload[0] = 3;
  t.strictSame(rig.send(error), dropped({ too_big: 1 }));

  const large = link.outgoing({ size: 1500 });
  const { tun, drops } = rig.send(...Array(600).fill(large));
  t.strictSame([tun.length, drops], [500, { too_big: 600 }]);
  rig.engine.tick(500);
  t.strictSame(rig.send(large).tun, [expectedTooBig(large, 1446)]);
});
