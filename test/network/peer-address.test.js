// A tunnel without remote_subnets stays guarded while it does not know its peer's address.
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { guardTables, sendDatagram } from './support/host.js';
import { PSK } from './support/ike.js';
import { capture, createLine, reaches, startGateway, until } from './support/index.js';

t.jobs = 2;

const NAME = 'p.example.org';

/** Gives G a name service of its own, and returns what sets its answers. */
async function ownNames({ lab, g }) {
  const hosts = lab.file('hosts', '');
  await g.run(['mount', '--bind', hosts, '/etc/hosts']);
  await g.run(['mount', '--bind', lab.file('nsswitch', 'hosts: files\n'), '/etc/nsswitch.conf']);
  return (text) => writeFileSync(hosts, text);
}

/** Those of `addresses` that a datagram from `node` leaves G for in clear. */
async function inClear({ m }, node, ...addresses) {
  const wire = await capture(m, 'to-g', { filter: 'udp dst port 9' });
  for (const address of addresses) await sendDatagram(node, address);
  await wire.stop();
  return (await wire.lines()).map((line) => /> (\S+)\.9:/.exec(line)[1]);
}

function guarding({ g }, address) {
  return until(`${address} to be guarded`, async () => {
    const isSettled = (await guardTables(g)).length === 1;
    return (
      isSettled &&
      (await g.run('ip -4 route show table all; ip -6 route show table all')).includes(
        `${address} dev esp0`,
      )
    );
  });
}

t.test('a name that no longer resolves', async (t) => {
  const line = await createLine(t);
  const { a, g, p, m } = line;
  const peer = p.address[6];
  const answer = await ownNames(line);
  const tunnel = { remote: NAME, psk: PSK };
  await reaches(a, g.address[6]);
  await reaches(g, m.address[6]);
  answer(`${peer} ${NAME}\n`);
  const first = await startGateway(g, { tunnels: { lab: tunnel } });
  await guarding(line, peer);
  answer('');

  first.rewrite({ tunnels: { renamed: tunnel } });
  await first.ask('reload');
  t.same(await inClear(line, g, peer), [], 'after a reload that renames the tunnel');
  await first.kill();
  const second = await startGateway(g, { tunnels: { lab: tunnel } });
  t.same(await inClear(line, g, peer), [], 'after a restart');
  t.same(await inClear(line, a, peer), [peer], 'what the tunnel never covered still passes');
  second.rewrite({ tunnels: {} });
  await second.ask('reload');
  t.same(await inClear(line, g, peer), [peer], 'until the tunnel is taken out');
});

t.test('the last caller of "remote: any"', async (t) => {
  const line = await createLine(t);
  const { a, g, p } = line;
  const subnets = ['10.1.0.0/24'];
  const lab = { remote: 'any', remote_id: 'any', local_subnets: subnets, psk: PSK };
  const [first, caller] = await Promise.all([
    startGateway(g, { tunnels: { lab } }),
    startGateway(p, {
      tunnels: { lab: { remote: g.address[4], remote_subnets: subnets, psk: PSK } },
    }),
  ]);
  await first.until('up');
  await Promise.all([first.kill(), caller.kill()]);
  await (await startGateway(g, { tunnels: { lab } })).kill();
  await startGateway(g, { tunnels: { lab } });
  t.same(await inClear(line, a, p.address[4]), [], 'after two restarts');
});

t.test('a guard of format 1, which has no sets of peers', async (t) => {
  const line = await createLine(t);
  const { a, g, m } = line;
  await ownNames(line);
  await reaches(g, m.address[4]);
  const table = `table inet espgate_7 {
      counter cleartext_in {}
      set policies_0_1 { type ipv4_addr . ipv4_addr
        elements = { 10.7.0.0 . 198.51.100.3, 10.7.0.0 . 198.51.100.4 }; }
      set policies_0_2 { type ipv4_addr . ipv4_addr; elements = { 10.7.0.0 . 198.51.100.8 }; }
      chain inbound {
        ip daddr 192.0.2.1/32 ip saddr 198.51.100.1/32 counter name cleartext_in drop
        ip daddr 10.7.0.0/24 ip saddr 198.51.100.2/32 counter name cleartext_in drop
        ip daddr & 255.255.255.0 . ip saddr & 255.255.255.255 @policies_0_1 counter name cleartext_in drop
        ip daddr & 255.255.255.0 . ip saddr & 255.255.255.248 @policies_0_2 counter name cleartext_in drop
        iifgroup 0x45535001 accept
        ip saddr 198.51.100.5/32 counter name cleartext_in drop
      }
    }\n`;
  await g.run(['nft', '-f', line.lab.file('guard.nft', table)]);
  const far = (...hosts) => hosts.map((host) => `198.51.100.${host}`);
  const listed = {
    remote: '203.0.113.1',
    local_subnets: ['10.7.0.0/24'],
    remote_subnets: far(2, 4),
  };
  const config = { defaults: { psk: PSK }, tunnels: { lab: { remote: NAME }, listed } };
  await (await startGateway(g, config)).kill();
  await startGateway(g, config);
  t.same(await inClear(line, g, ...far(1, 2, 3, 4, 5, 8)), far(2, 4, 5, 8));
  t.same(await inClear(line, a, ...far(1, 2)), far(1, 2), 'A is in no tunnel');
});
