// What strongSwan's userspace ESP cannot do, or what concerns only our end, between two espgates.
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { dropAt, ikeTunnel, PSK } from '../support/ike.js';
import { capture, createLine, reaches, startGateway, transfer } from '../support/index.js';

/** Starts both ends. `tunnelsOf` gets 'g' or 'p'. P only answers, unless its tunnels say otherwise. */
async function startBoth(line, tunnelsOf) {
  const p = await startGateway(line.p, { defaults: { start: 'wait' }, tunnels: tunnelsOf('p') });
  return { p, g: await startGateway(line.g, { tunnels: tunnelsOf('g') }) };
}

/** `near` and `far`, as seen from that end. */
const seenFrom = (end, g, p) => (end === 'g' ? [g, p] : [p, g]);

t.jobs = 2;

for (const [kem, outer, encap] of [
  ['mlkem768', 4, 'udp'],
  ['mlkem1024', 6, 'raw'],
]) {
  t.test(`pitfall 8: ${kem} over IPv${outer}, where IP fragments are dropped`, async (t) => {
    const line = await createLine(t);
    await dropAt(line.m, 'ip frag-off & 0x3fff != 0', 'exthdr frag exists');
    const ike = `aes256gcm16-prfsha384-x25519-ke1_${kem}`;
    const keys = { outer, ike, esp: `aes256gcm16-x25519-ke1_${kem}`, path_mtu: 1280 };
    const gateways = await startBoth(line, (end) => ({ lab: ikeTunnel(line, end, keys) }));
    t.match(await gateways.g.until('up'), { ike, children: [{ encap }] });
    for (const gateway of Object.values(gateways)) await gateway.ask('rekey', 'lab');
    t.ok(await reaches(line.a, line.b.address[4]), 'after a rekey from each side');
  });
}

t.test('children start apart, and on demand', async (t) => {
  const line = await createLine(t);
  const { g } = await startBoth(line, (end) => {
    const child = (version, more) => {
      const { local_subnets, remote_subnets } = ikeTunnel(line, end, { inner: [version] });
      return { local_subnets, remote_subnets, ...more };
    };
    const children = {
      four: child(4, { esp: 'aes128-sha256' }),
      six: child(6, { esp: 'chacha20poly1305', ...(end === 'g' && { start: 'on-demand' }) }),
    };
    return { lab: { remote: ikeTunnel(line, end).remote, psk: PSK, children } };
  });
  const algorithms = ({ children }) => children.map(({ name, esp }) => `${name} ${esp}`);
  const first = await g.until(({ children }) => children.length > 0);
  t.same(algorithms(first), ['four aes128-sha256']);
  await t.resolves(
    line.a.run(['ping', '-c1', '-W15', line.b.address[6]]),
    'the first packet waits',
  );
  t.same(algorithms(await g.until('up')), ['four aes128-sha256', 'six chacha20poly1305']);
});

t.test('a tunnel inside another, its IKE too', async (t) => {
  const line = await createLine(t);
  const { a, m, b } = line;
  await Promise.all([
    line.g.ip('address add 172.16.0.1/32 dev lo'),
    line.p.ip('address add 172.16.0.2/32 dev lo'),
  ]);
  const wire = await capture(m, 'to-g', { snapLength: 128 });
  const { g, p } = await startBoth(line, (end) => {
    const [near, far] = seenFrom(end, '172.16.0.1', '172.16.0.2');
    return {
      lab: ikeTunnel(line, end, { remote: far, via: 'carrier' }),
      carrier: ikeTunnel(line, end, { local_subnets: [near], remote_subnets: [far] }),
    };
  });
  const [inner] = (await g.until('up')).children;
  t.ok(inner.mtu < (await g.tunnel('carrier')).children[0].mtu - 50, 'its MTU follows the carrier');
  await p.ask('rekey', 'lab');
  await g.ask('rekey', 'carrier');
  const { sent, received } = await transfer(a, b, b.address[4], { bytes: 200_000 });
  t.same(received, sent);
  await g.stop();
  const { reason_code: code } = await p.until(({ ike }) => ike === null);
  t.equal(code, 'waiting_for_peer', 'its Delete got through');
  await wire.stop();
  t.same(
    await wire.lines('net 172.16.0.0/12 or net 10.0.0.0/8'),
    [],
    'the wire shows the carrier alone',
  );
});

t.test(
  'host to host, to a name whose address changes, from an address not known before',
  async (t) => {
    const line = await createLine(t);
    const hosts = line.lab.file('hosts', '');
    await line.g.run(['mount', '--bind', hosts, '/etc/hosts']);
    await line.g.run([
      'mount',
      '--bind',
      line.lab.file('nsswitch', 'hosts: files\n'),
      '/etc/nsswitch.conf',
    ]);
    const wire = await capture(line.m, 'to-g', { filter: 'icmp[0] = 0', snapLength: 128 });
    const liveness = { interval: '1s', timeout: '2s' };
    const { g, p } = await startBoth(line, (end) => ({
      lab:
        end === 'g'
          ? { remote: 'p.example.org', psk: PSK, liveness }
          : { remote: 'any', remote_id: 'any', local_id: 'p.example.org', psk: PSK },
    }));
    await g.until(({ reason_code }) => reason_code === 'lookup_failed');
    writeFileSync(hosts, '198.51.100.77 p.example.org\n');
    await g.until(({ remote }) => remote === '198.51.100.77');
    writeFileSync(hosts, `${line.p.address[4]} p.example.org\n`);
    await g.until('up');
    t.ok(await reaches(line.g, line.p.address[4]));
    t.match(await p.until('up'), {
      remote: line.g.address[4],
      children: [{ local_subnets: ['198.51.100.1/32'], remote_subnets: ['192.0.2.1/32'] }],
    });
    t.same(await wire.stop(), [], 'not even the first answer went in clear');
  },
);

t.test('pitfall 22: two route-based tunnels with any-to-any selectors', async (t) => {
  const line = await createLine(t);
  const { a, g, p, b } = line;
  const defaultRoute = await g.run('ip route get 203.0.113.1');
  const gateways = await startBoth(line, (end) => {
    const tunnel = (outer, routes) => ({
      remote: ikeTunnel(line, end, { outer }).remote,
      psk: PSK,
      interface: {
        name: `over${outer}`,
        address: `169.254.${outer}.${end === 'g' ? 2 : 1}/30`,
        routes,
      },
    });
    return {
      four: tunnel(4, end === 'g' ? ['10.2.0.0/24'] : []),
      six: tunnel(6, end === 'p' ? ['10.1.0.0/24'] : []),
    };
  });
  for (const name of ['four', 'six']) await gateways.g.until('up', name);
  t.ok(await reaches(a, b.address[4]));
  const [four, six] = (await gateways.g.status()).tunnels.map(({ children }) => children[0]);
  t.ok(four.packets_out > 0 && six.packets_in > 0, 'out through one and back through the other');
  t.same([four.packets_in, six.packets_out], [0, 0]);
  for (const address of ['169.254.4.1', '169.254.6.1', '127.0.0.1'])
    t.ok(await reaches(g, address), address);
  t.equal(await g.run('ip route get 203.0.113.1'), defaultRoute);
  t.same(await gateways.g.drops(), {}, "the kernel's own IPv6 messages are no drops");

  t.match(await p.run('ip link show over4'), /LOWER_UP/);
  await gateways.g.stop();
  await gateways.p.process.until('losing carrier', async () =>
    /NO-CARRIER/.test(await p.run('ip link show over4')),
  );
});
