// Clients dial in to a pool, and espgate dials out: what passes, and what happens to each host.
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { NAMED, PSK, rekeyFromPeer, SECRETS, translate } from './support/ike.js';
import {
  capture,
  createLine,
  espgate,
  reaches,
  startGateway,
  SUBNETS,
  transfer,
  until,
} from './support/index.js';
import { connection, startStrongSwan } from './support/strongswan.js';

t.setTimeout(600_000);
const SILENCE = { seconds: 1 };
const DNS = { servers: ['10.1.0.53'], domains: ['corp.example'] };

const serverOf = (keys) => ({
  ...{ remote: 'any', psk: PSK, local_id: NAMED.ours.local_id, dns: DNS },
  ...{ pool: ['10.99.0.0/24', 'fd99::/112'], local_subnets: Object.values(SUBNETS.g), ...keys },
});
const clientOf = (remote, keys) => ({ remote, psk: PSK, ...NAMED.ours, virtual_ip: true, ...keys });
const jsonOf = async (gateway, ...args) =>
  JSON.parse((await gateway.command(...args, '--json')).stdout);
const hostState = (node) =>
  node.run('nft --stateless list ruleset; ip rule; ip route show table all; ip -brief address');

async function assertTransfer(t, from, to, address) {
  const { sent, received } = await transfer(from, to, address, { bytes: 200_000 });
  t.same(received, sent, `TCP reaches ${address}`);
}

/** Stand-ins for the host's resolver tools, which note their calls. Those in `failing` then fail. */
function resolverTools(lab, failing = []) {
  const [folder, calls] = [lab.file('bin'), lab.file('calls', '')];
  mkdirSync(folder);
  for (const tool of ['resolvectl', 'resolvconf']) {
    const script = `#!/bin/sh\necho ${tool} "$@" $(cat) >>${calls}\nexit ${+failing.includes(tool)}\n`;
    writeFileSync(join(folder, tool), script);
    chmodSync(join(folder, tool), 0o755);
  }
  const takeCalls = () => {
    const lines = readFileSync(calls, 'utf8').split('\n').filter(Boolean);
    writeFileSync(calls, '');
    return lines;
  };
  return { env: { PATH: `${folder}:${process.env.PATH}` }, takeCalls };
}

t.test('strongSwan dials in', async (t) => {
  const line = await createLine(t);
  const { a, g, m, p } = line;
  await translate(line, 'p', '192.0.2.254:5000-5999');
  const config = { metrics: '127.0.0.1:9464', tunnels: { lab: serverOf() } };
  const gateway = await startGateway(g, config);
  const events = g.spawn(espgate('events', '--json'));
  await events.waitFor(/following events/);
  const before = await hostState(g);
  const dial = (name, outer, vips) => ({
    ...{ version: 2, remote_addrs: g.address[outer], vips, ...NAMED.theirs },
    local: { auth: 'psk', id: `${name}.example.org` },
    children: { [name]: { remote_ts: ['0.0.0.0/0', '::/0'] } },
  });
  const connections = {
    anna: dial('anna', 4, ['0.0.0.0', '::']),
    ben: dial('ben', 6, ['0.0.0.0', '::']),
    fixed: dial('fixed', 4),
  };
  const peer = await startStrongSwan(p, { connections, secrets: SECRETS }, { logLevel: 2 });
  const from = (address, more) => ({ args: ['-I', address], ...more });

  await t.test(
    'through a NAT and over IPv6, for both families, and the host stays as it was',
    async (t) => {
      await peer.initiate({ child: 'anna' });
      await assertTransfer(t, p, a, a.address[4]);
      await assertTransfer(t, p, a, a.address[6]);
      await peer.initiate({ child: 'ben' });
      await rekeyFromPeer(peer, ['anna', 'ben']);
      for (const address of ['10.99.0.1', 'fd99::1', '10.99.0.2', 'fd99::2'])
        t.ok(await reaches(a, address), address);
      t.match(peer.log, /INTERNAL_IP4_DNS/);
      t.match(await jsonOf(gateway, 'sessions'), {
        sessions: [
          { user: 'anna.example.org', addresses: ['10.99.0.1', 'fd99::1'], remote: m.address[4] },
          { user: 'ben.example.org', addresses: ['10.99.0.2', 'fd99::2'], remote: p.address[6] },
        ],
      });
      t.equal(await hostState(g), before);
    },
  );

  await t.test('the segment size is lowered to what a mobile network carries', async (t) => {
    const wire = await capture(a, 'to-g');
    await assertTransfer(t, a, p, '10.99.0.1');
    await wire.stop();
    const sizes = (await wire.lines('src 10.99.0.1 and tcp[13] & 2 != 0')).map(
      (one) => +/mss (\d+)/.exec(one)[1],
    );
    t.ok(sizes.length > 0 && sizes.every((size) => size <= 1300), `${sizes}`);
  });

  await t.test('status, metrics and a reload', async (t) => {
    t.match((await gateway.command('status')).stdout, /2 connected, with 2 of 254 ipv4/);
    const scrape = "fetch('http://127.0.0.1:9464/metrics').then((r) => r.text()).then(console.log)";
    const metrics = await g.run([process.execPath, '--eval', scrape]);
    t.match(metrics, 'espgate_sessions{tunnel="lab"} 2');
    t.match(metrics, 'espgate_pool_addresses_used{tunnel="lab",family="ipv6"} 2');
    const other = {
      remote: 'any',
      remote_id: 'x',
      psk: PSK,
      local_subnets: '10.1.0.0/24',
      remote_subnets: '10.3.0.0/24',
    };
    gateway.rewrite({ ...config, tunnels: { other, ...config.tunnels } });
    await gateway.ask('reload');
    t.match((await gateway.ask('sessions')).sessions, [{ session: 1 }, { session: 2 }]);
    t.ok(await reaches(p, a.address[4], from('10.99.0.1')));
  });

  await t.test(
    'disconnect ends a session, and its client gets the same address again',
    async (t) => {
      t.match(await gateway.command('disconnect', 'nobody'), { code: 1, stderr: /no session has/ });
      t.match(await jsonOf(gateway, 'disconnect', '10.99.0.1'), { sessions: [{ session: 1 }] });
      await peer.process.until('dropping its SA', async () => (await peer.sas()).length === 1);
      await events.waitFor(/"session_down".*"user":"anna.example.org".*"disconnected"/);
      await peer.initiate({ child: 'anna' });
      t.ok(await reaches(a, '10.99.0.1'));
      t.match(events.stdout, /"session_up".*"addresses":\["10.99.0.2","fd99::2"\]/);
    },
  );

  await t.test('one that asks for no address is told so', async (t) => {
    await t.rejects(peer.initiate({ child: 'fixed' }), /FAILED_CP_REQUIRED/);
    await gateway.process.waitFor(/asks for no virtual IP/);
  });
});

t.test(
  'a full tunnel with masquerade, whose clients reach each other only if allowed',
  async (t) => {
    const { lab, g, m, p, b } = await createLine(t);
    await m.ip('route add 10.2.0.0/24 via 198.51.100.1');
    await m.ip('address add 203.0.113.1/32 dev lo', 'address add 2001:db8:9::1/128 dev lo');
    const everything = ['0.0.0.0/0', '::/0'];
    const server = serverOf({ local_subnets: everything, masquerade: true });
    const gateway = await startGateway(g, { tunnels: { lab: server } });
    const tools = resolverTools(lab);
    const dial = async (node, local_id, remote_subnets) => {
      const keys = { local_id, remote_id: NAMED.ours.local_id, remote_subnets };
      const client = await startGateway(
        node,
        { tunnels: { lab: clientOf(g.address[4], keys) } },
        tools,
      );
      await client.until('up');
      return client;
    };
    const first = await dial(b, 'first', everything);
    t.ok(tools.takeCalls().includes('resolvectl domain esp-lab ~.'), 'it takes all names');
    const second = await dial(p, 'second', '10.99.0.0/24');

    const wire = await capture(m, 'to-g');
    await assertTransfer(t, b, m, '203.0.113.1');
    t.ok(await reaches(b, '2001:db8:9::1'));
    await wire.stop();
    t.same(await wire.lines('net 10.99.0.0/24 or net fd99::/112'), []);
    t.match(await wire.lines('dst 203.0.113.1'), [/ 192\.0\.2\.1\./]);
    t.ok(await reaches(b, '10.2.0.1'), "the client's own link stays outside");

    t.notOk(await reaches(b, '10.99.0.2', SILENCE));
    t.ok((await gateway.drops()).policy_discard > 0);
    gateway.rewrite({ tunnels: { lab: { ...server, client_to_client: true } } });
    await gateway.ask('reload');
    await until('both are back', async () => (await gateway.ask('sessions')).sessions.length === 2);
    const [, { virtual_ip }] = [await first.until('up'), await second.until('up')];
    t.ok(await reaches(b, virtual_ip.addresses[0]));

    await gateway.command('down');
    t.equal(await g.run('nft list ruleset'), '');
  },
);

t.test('espgate dials in to strongSwan', async (t) => {
  const line = await createLine(t);
  const { lab, g, m, p, b } = line;
  await translate(line, 'g', '198.51.100.254:5000-5999');
  const before = await hostState(g);
  const wire = await capture(m, 'to-g');
  const remote_subnets = Object.values(SUBNETS.p);
  const configOf = (outer, keys) => ({ tunnels: { lab: clientOf(p.address[outer], keys) } });
  const tools = resolverTools(lab);
  let gateway = await startGateway(g, configOf(4, { remote_subnets }), tools);
  t.notOk(await reaches(g, b.address[4], SILENCE), 'the guard stands before the address is known');

  const dialledIn = connection(line, 'p', {
    ...{ local_addrs: undefined, remote_addrs: undefined, pools: ['four', 'six'], ...NAMED.theirs },
    ...{ inner: [4, 6], child: { remote_ts: undefined } },
  });
  const pools = {
    four: { addrs: '10.98.0.0/24', dns: ['10.2.0.53', '203.0.113.53'], 25: 'corp.example' },
    six: { addrs: 'fd98::/112' },
  };
  const peer = await startStrongSwan(p, {
    connections: { lab: dialledIn },
    pools,
    secrets: SECRETS,
  });

  await t.test('through a NAT, with its address and DNS, and through rekeys', async (t) => {
    await gateway.ask('restart', 'lab');
    t.strictSame((await gateway.until('up')).virtual_ip.addresses, ['10.98.0.1', 'fd98::1']);
    t.strictSame(tools.takeCalls().slice(-2), [
      'resolvectl domain esp-lab ~corp.example',
      'resolvectl dns esp-lab 10.2.0.53',
    ]);
    await assertTransfer(t, g, b, b.address[4]);
    await gateway.ask('rekey', 'lab');
    await rekeyFromPeer(peer, ['lab']);
    await assertTransfer(t, g, b, b.address[6]);
    t.strictSame(tools.takeCalls(), [], 'a rekey leaves the resolver alone');
    await gateway.stop();
    t.ok(tools.takeCalls().includes('resolvectl revert esp-lab'));
  });

  await t.test(
    "over IPv6, with the server's routes, which stay guarded through a crash",
    async (t) => {
      const tools = resolverTools(lab, ['resolvectl']);
      gateway = await startGateway(g, configOf(6), tools);
      await gateway.until('up');
      t.ok(await reaches(g, b.address[4]));
      t.ok(await reaches(g, '198.51.100.254'), 'other traffic is left alone');
      const record = 'tun-esp-lab.espgate';
      t.equal(
        tools.takeCalls().at(-1),
        `resolvconf -a ${record} -m 0 nameserver 10.2.0.53 search corp.example`,
      );
      await gateway.kill();
      await peer.kill();
      t.notOk(await reaches(g, b.address[4], SILENCE));
      gateway = await startGateway(g, configOf(6), tools);
      t.notOk(await reaches(g, b.address[4], SILENCE));
      await wire.stop();
      t.same(await wire.lines('net 10.2.0.0/24 or net fd00:2::/64'), [], 'nothing went in clear');

      await gateway.kill();
      tools.takeCalls();
      await g.run(espgate('down'), tools);
      t.ok(tools.takeCalls().includes(`resolvconf -d ${record} -f`));
      t.equal(await hostState(g), before);
    },
  );

  await t.test('a server that wants to assign an address, or has none, is named', async (t) => {
    const peer = await startStrongSwan(p, {
      connections: { lab: dialledIn },
      pools,
      secrets: SECRETS,
    });
    const fixed = { virtual_ip: false, local_subnets: SUBNETS.g[4], remote_subnets: SUBNETS.p[4] };
    gateway = await startGateway(g, configOf(4, fixed));
    await gateway.until(({ reason_code }) => reason_code === 'virtual_ip_required');
    await peer.load({ connections: { lab: { ...dialledIn, pools: undefined } }, secrets: SECRETS });
    gateway.rewrite(configOf(4, { remote_subnets }));
    await gateway.ask('reload');
    t.match(await gateway.until(({ state }) => state === 'down'), { reason_code: 'no_virtual_ip' });
  });
});
