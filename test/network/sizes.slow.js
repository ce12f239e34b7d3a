// Packet sizes on a live gateway: MTUs that are configured, learned and forged, and fragments.
import t from 'tap';
import { addressToBytes } from '#ipsec/ip/address.js';
import { espFilter, sendRaw } from './support/esp-wire.js';
import {
  capture,
  createLine,
  manualPair,
  ping,
  startGateway,
  startTunnel,
  transfer,
  unanswered,
  until,
} from './support/index.js';

const ECHO_HEADER_BYTES = { 4: 28, 6: 48 };
const TCP_HEADER_BYTES = { 4: 40, 6: 60 };
const ETHERNET_HEADER_BYTES = 14;

const childOf = async (gateway) => (await gateway.status()).tunnels[0].children[0];

function narrowFarLink({ m, p }, mtu) {
  return Promise.all([m.ip(`link set to-p mtu ${mtu}`), p.ip(`link set to-m mtu ${mtu}`)]);
}

/** The MTU in the ICMP error that answers a packet of `length` bytes with DF. */
async function toldMtu(node, address, family, length) {
  const size = length - ECHO_HEADER_BYTES[family];
  const { output } = await ping(node, address, { size, args: ['-M', 'do'] });
  return Number(/^From .*mtu ?= ?(\d+)/m.exec(output)?.[1]);
}

t.jobs = 2;

t.test('pitfall 6: the path is narrow and drops ICMP, and hosts assume 1500', async (t) => {
  const line = await createLine(t);
  const { a, m, b } = line;
  await narrowFarLink(line, 1400);
  await m.run(`nft 'add table inet hole; add chain inet hole out { type filter hook output priority 0; }
    add rule inet hole out icmp type 3 drop; add rule inet hole out icmpv6 type 2 drop'`);
  const { g } = await startTunnel(line, { path_mtu: 1400 });
  const mtu = 1346;
  t.equal((await childOf(g)).mtu, mtu);

  for (const family of [4, 6]) {
    const filter = family === 4 ? 'tcp[13] == 2' : 'ip6[6] == 6 and ip6[53] == 2';
    for (const [from, to, device] of [
      [a, b, 'to-p'],
      [b, a, 'to-g'],
    ]) {
      const syn = await capture(to, device, { filter });
      const { sent, received } = await transfer(from, to, to.address[family], { bytes: 10e6 });
      t.same(received, sent, `10 MB reach ${to.name}, IPv${family}`);
      await syn.stop();
      t.match((await syn.lines())[0], `mss ${mtu - TCP_HEADER_BYTES[family]},`, 'MSS is clamped');
    }
    t.equal(await toldMtu(a, b.address[family], family, 1500), mtu, 'too big is answered');
    t.same(await unanswered(a, b.address[family], [mtu]), [], 'with a size that works');
  }
});

t.test('pitfall 7: no band of sizes is lost, and no outer fragment is sent', async (t) => {
  const line = await createLine(t);
  const { a, m, b } = line;
  const ciphers = ['aes128gcm16', 'aes256ccm8', 'chacha20poly1305', 'aes128ctr-sha384'];
  const kinds = [...ciphers, 'aes128-sha256', '3des-sha1', 'null-sha512'].flatMap((esp) =>
    ['raw', 'udp'].map((encap) => ({ esp, encap })),
  );
  const targetOf = (index) => `10.2.0.${10 + index}`;
  const tunnels = { g: {}, p: {} };
  for (const [index, kind] of kinds.entries()) {
    const { g, p } = manualPair(line, { ...kind, inner: [4] });
    tunnels.g[`to${index}`] = { ...g.tunnels.lab, remote_subnets: [targetOf(index)] };
    tunnels.p[`to${index}`] = { ...p.tunnels.lab, local_subnets: [targetOf(index)] };
  }
  await b.ip(...kinds.map((_, index) => `address add ${targetOf(index)} dev to-p`));
  await Promise.all(['g', 'p'].map((side) => startGateway(line[side], { tunnels: tunnels[side] })));
  const fragments = await capture(m, 'to-g', { filter: 'ip[6:2] & 0x3fff != 0' });

  const lengths = [...Array.from({ length: 401 }, (_, index) => 1200 + index), 8000];
  for (const [index, { esp, encap }] of kinds.entries()) {
    const lost = await unanswered(a, targetOf(index), lengths, { mayFragment: true });
    t.same(lost, [], `${esp}, ${encap}`);
  }
  t.same(await fragments.stop(), []);
});

/** Cuts an IPv4 packet without options into pieces of 400 bytes. The kernel redoes the checksums. */
function fragmentsOf(packet) {
  const payload = packet.subarray(20);
  return Array.from({ length: Math.ceil(payload.length / 400) }, (_, index) => {
    const piece = payload.subarray(400 * index, 400 * (index + 1));
    const fragment = Buffer.concat([packet.subarray(0, 20), piece]);
    fragment.writeUInt16BE(77, 4);
    fragment.writeUInt16BE((400 * (index + 1) < payload.length ? 0x2000 : 0) | (50 * index), 6);
    return fragment;
  });
}

for (const encap of ['raw', 'udp']) {
  t.test(`pitfall 7: outer fragments come in reverse order, ${encap}`, async (t) => {
    const line = await createLine(t);
    const { a, g, m, b } = line;
    await startTunnel(line, { encap });
    await m.sysctl({ 'net.ipv4.ip_forward': 0 });
    const held = await capture(m, 'to-p', { filter: espFilter({ encap, outer: 4 }) });
    const inside = await capture(a, 'to-g', { filter: 'udp' });
    await b.run(`head -c 1300 /dev/zero >/dev/udp/${a.address[4]}/9`);
    const packet = (await until('ESP', () => held.frames()[0])).subarray(ETHERNET_HEADER_BYTES);
    // A veth leaves the UDP checksum unfinished, and over IPv4 it may be left out.
    if (encap === 'udp') packet.writeUInt16BE(0, 26);

    await sendRaw(m, 255, g.address[4], fragmentsOf(packet).reverse());
    await until('the datagram', () => inside.frames().length > 0);
    await inside.stop();
    t.match((await inside.lines())[0], /UDP, length 1300/);
  });
}

/** An ICMP error that claims `mtu` for an AH packet with `spi` from G to P. */
function tooBigAbout({ g, p }, family, spi, mtu) {
  const addresses = [g, p].map(({ address }) => addressToBytes(address[family]));
  const start =
    family === 4 ? '0304000000000000450005dc0000400040330000' : '02000000000000006000000005b43340';
  const error = Buffer.concat([Buffer.from(start, 'hex'), ...addresses, Buffer.alloc(16)]);
  error.writeUInt16BE(mtu, 6);
  error.writeUInt32BE(spi, error.length - 12);
  if (family === 4)
    error.writeUInt16BE(0xffff - Number(BigInt(`0x${error.toString('hex')}`) % 0xffffn), 2);
  return error;
}

// On a path of 1450 bytes. AH takes 28 bytes, or 32 over IPv6. ESP takes 40, and whole blocks of 16
// that end in its trailer. IPComp never adds anything, but the outer header comes off there.
const BUNDLE_MTUS = {
  4: { ipcomp: 1358, esp: 1378, ah: 1422 },
  6: { ipcomp: 1326, esp: 1366, ah: 1418 },
};

for (const family of [4, 6]) {
  t.test(`one ICMP error gives three SAs their exact MTUs, IPv${family}`, async (t) => {
    const line = await createLine(t);
    const { a, g, m, b } = line;
    await narrowFarLink(line, 1450);
    const bundle = { ipcomp: true, esp: 'aes128-sha256', ah: 'sha256', outer: family };
    const { g: gateway } = await startTunnel(line, bundle);
    const mtus = async () =>
      Object.fromEntries((await childOf(gateway)).sas.map((sa) => [sa.protocol, sa.mtu]));
    const changed = async (before) => (await mtus()).ah !== before.ah;
    const errors = await capture(m, 'to-g', { filter: 'icmp or (icmp6 and ip6[40] == 2)' });

    const initial = await mtus();
    a.spawn(`head -c ${initial.ipcomp - 48} /dev/urandom >/dev/udp/${b.address[family]}/9`);
    await until('the error', () => changed(initial));
    const exact = BUNDLE_MTUS[family];
    t.same(await mtus(), exact);
    t.same(await unanswered(a, b.address[family], [exact.ipcomp]), [], 'that size passes');
    const told = await toldMtu(a, b.address[family], family, exact.ipcomp + 1);
    t.equal(told, exact.ipcomp, 'a byte more is answered with ICMP');
    t.equal((await errors.stop()).length, 1, 'the router had to speak once');

    // The second error names our SA. It shows that the first was well formed, and has been read.
    const spi = Number((await childOf(gateway)).sas.at(-1).spi);
    const forged = [tooBigAbout(line, family, spi - 1, 1300), tooBigAbout(line, family, spi, 1440)];
    await sendRaw(m, family === 4 ? 1 : 58, g.address[family], forged);
    await until('the second error', () => changed(exact));
    t.equal((await mtus()).ah, exact.ah - 10, 'an error for an unknown SPI changes nothing');
  });
}

t.test('an ICMP error about ESP in UDP lowers the MTU too', async (t) => {
  const line = await createLine(t);
  await narrowFarLink(line, 1400);
  const { g } = await startTunnel(line, { encap: 'udp' });
  t.equal(await toldMtu(line.a, line.b.address[4], 4, 1420), 1338);
  t.equal((await childOf(g)).mtu, 1338);
});
