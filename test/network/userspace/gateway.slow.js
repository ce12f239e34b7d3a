// `stack: userspace` against strongSwan and Linux, with the clients that people use.
import { createHash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PSK, rekeyFromPeer } from '../support/ike.js';
import { capture, espgate, spawnGateway } from '../support/index.js';
import { asUser, createSite, FAR, INNER, IS_ROOT, SERVERS, startUserspace } from './site.js';

const CONFIG = {
  metrics: '127.0.0.1:9464',
  dns: FAR[4],
  proxy: { socks: '127.0.0.1:1080', http: '127.0.0.1:8080' },
  forward: [
    { listen: '127.0.0.1:8001', to: `${FAR[4]}:8000` },
    { listen: '[::1]:8001', to: 'six.corp.test:8000' },
    { listen: '127.0.0.1:2222', to: `${FAR[4]}:22` },
    { listen: '127.0.0.1:5432', to: 'db.corp.test:5432' },
    `127.0.0.1:7010=${FAR[4]}:7000`,
    `127.0.0.1:7011=${FAR[4]}:7001`,
    `127.0.0.1:7010=${FAR[4]}:7000/udp`,
    `127.0.0.1:7016=[${FAR[6]}]:7000/udp`,
  ],
  expose: [
    { listen: `${INNER[4]}:80`, to: '127.0.0.1:8000' },
    { listen: `[${INNER[6]}]:80`, to: '127.0.0.1:8000' },
    { listen: '0.0.0.0:7', to: '127.0.0.1:7000', protocol: 'udp' },
  ],
};
const SOCKS = ['-x', 'socks5h://127.0.0.1:1080'];
const HTTP = ['-x', 'http://127.0.0.1:8080'];
const CLIENTS = ['python3', join(import.meta.dirname, 'clients.py')];

t.setTimeout(0);
const site = await createSite(t);
const { lab, g, m, b, peer } = site;
const hostState = () =>
  g.run('ip -o link; ip -o address; ip rule; ip route show table all; nft list ruleset');
await g.spawn([process.execPath, SERVERS]).waitFor(/listening/);
await m.spawn([process.execPath, SERVERS]).waitFor(/listening/);
const before = await hostState();
const wire = await capture(m, 'to-g', { filter: 'tcp or udp' });
// So many addresses do not fit a datagram, so that name needs DNS over TCP.
const many = Array.from({ length: 60 }, (_, index) => `172.16.0.${index + 1} many.corp.test\n`);
const hosts = lab.file('hosts', `${many.join('')}${FAR[4]} many.corp.test`);
await b
  .spawn([
    ...[
      'dnsmasq',
      '--no-daemon',
      '--conf-file=/dev/null',
      '--no-resolv',
      '--no-hosts',
      '--local=/test/',
    ],
    ...[`--addn-hosts=${hosts}`, `--host-record=web.corp.test,${FAR[4]}`, '--no-round-robin'],
    ...[`--host-record=six.corp.test,${FAR[6]}`, '--cname=db.corp.test,web.corp.test'],
  ])
  .waitFor(/read .*hosts/);
const gateway = await startUserspace(site, CONFIG);

const curl = (node, ...args) =>
  node.attempt(['curl', '-sS', '--noproxy', '', '-m', '30', ...args], { env: { http_proxy: '' } });
async function seenBy(node, ...args) {
  const { stdout, stderr } = await curl(node, ...args);
  return stdout.startsWith('{') ? JSON.parse(stdout) : { failure: stdout + stderr };
}

t.test('curl reaches the far side by forward and by each proxy', async (t) => {
  t.match(await seenBy(g, 'http://127.0.0.1:8001/'), { from: INNER[4] });
  t.match(await seenBy(g, 'http://[::1]:8001/'), { from: INNER[6] });
  for (const proxy of [SOCKS, HTTP, [...HTTP, '--proxytunnel']]) {
    t.match(await seenBy(g, ...proxy, `http://${FAR[4]}:8000/`), { from: INNER[4] });
    t.match(await seenBy(g, ...proxy, `http://[${FAR[6]}]:8000/`), { from: INNER[6] });
    t.match(await seenBy(g, ...proxy, 'http://DB.corp.test:8000/'), { from: INNER[4] });
  }
  t.match(await seenBy(g, ...SOCKS, 'http://many.corp.test:8000/'), { from: INNER[4] });
});

t.test('the HTTP proxy passes on a body, and none of its own fields', async (t) => {
  const body = randomBytes(3e6);
  const upload = [
    '--data-binary',
    `@${lab.file('body', body)}`,
    '-H',
    'Transfer-Encoding: chunked',
  ];
  const fields = ['-U', 'a:b', '-H', 'Connection: X-Hop', '-H', 'X-Hop: 1', '--path-as-is'];
  const seen = await seenBy(g, ...HTTP, ...upload, ...fields, 'http://web.corp.test:8000/a/../b?c');
  t.match(seen, { url: '/a/../b?c', sha256: createHash('sha256').update(body).digest('hex') });
  t.equal(seen.headers.host, 'web.corp.test:8000');
  t.same(
    Object.keys(seen.headers).filter((name) => /proxy|hop/.test(name)),
    [],
  );
});

t.test(
  'ssh logs in by forward and by each proxy',
  { skip: !IS_ROOT && 'sshd needs root' },
  async (t) => {
    const key = lab.file('key');
    await b.run(`ssh-keygen -q -t ed25519 -N '' -f ${key}; mkdir /run/sshd`);
    const settings = [
      `AuthorizedKeysFile=${key}.pub`,
      'StrictModes=no',
      'PidFile=none',
      'UsePAM=yes',
    ];
    const sshd = b.spawn([
      '/usr/sbin/sshd',
      '-De',
      '-f/dev/null',
      `-h${key}`,
      ...settings.map((one) => `-o${one}`),
    ]);
    await sshd.waitFor(/listening/);
    const ssh = [
      'ssh',
      '-F/dev/null',
      `-i${key}`,
      '-oStrictHostKeyChecking=no',
      '-oUserKnownHostsFile=/dev/null',
    ];
    for (const way of [
      ['-p2222', '127.0.0.1'],
      ['-oProxyCommand=nc.openbsd -X 5 -x 127.0.0.1:1080 %h %p', 'web.corp.test'],
      ['-oProxyCommand=nc.openbsd -X connect -x 127.0.0.1:8080 %h %p', 'web.corp.test'],
    ]) {
      t.match(
        await g.run([...ssh, ...way, 'echo $SSH_CLIENT']),
        new RegExp(`^${INNER[4]} \\d+ 22$`, 'm'),
      );
    }
    await sshd.stop();
  },
);

t.test(
  'psql queries by forward, and by way of the proxy',
  { skip: !IS_ROOT && 'PostgreSQL needs its user' },
  async (t) => {
    const bin = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql')[0], 'bin');
    const data = lab.file('data');
    const run = (...command) => b.spawn([...asUser('postgres'), ...command], { cwd: '/' });
    await run(`${bin}/initdb`, '--no-sync', '--auth=trust', data).succeeded();
    await b.run(`echo 'host all all all trust' >>${data}/pg_hba.conf`);
    const server = run(`${bin}/postgres`, '-D', data, '-h', '*', '-k', data, '-F');
    await server.waitFor(/ready to accept/);
    const psql = (port) =>
      g.run([
        `${bin}/psql`,
        '-XAt',
        `host=127.0.0.1 port=${port} user=postgres sslmode=disable gssencmode=disable`,
        '-c',
        'select inet_client_addr()',
      ]);
    t.equal(await psql(5432), `${INNER[4]}\n`);
    // psql knows no proxy, so netcat speaks SOCKS for it.
    const pipe = lab.file('pipe');
    await g
      .spawn(
        `mkfifo ${pipe}; nc.openbsd -nvl 127.0.0.1 5433 <${pipe} | nc.openbsd -x 127.0.0.1:1080 db.corp.test 5432 >${pipe}`,
      )
      .waitFor(/Listening/);
    t.equal(await psql(5433), `${INNER[4]}\n`);
    const driver = await g.run(
      [...asUser('nobody'), process.execPath, join(import.meta.dirname, 'query.js')],
      { env: { PSK } },
    );
    t.equal(
      driver,
      '10.1.0.6 100000\n',
      'and node-postgres, through espgate/tunnel beside this gateway',
    );
    await server.stop('SIGINT');
  },
);

t.test('UDP passes by forward, by SOCKS and to an exposed port, in fragments too', async (t) => {
  const sizes = [0, 1, 1300, 1450, 9000, 65507];
  const echoed = 'True\n'.repeat(sizes.length);
  t.equal(await g.run([...CLIENTS, 'udp', '127.0.0.1', 7010, ...sizes]), echoed);
  t.equal(await g.run([...CLIENTS, 'udp', '127.0.0.1', 7016, ...sizes]), echoed);
  for (const address of Object.values(INNER)) {
    t.equal(await b.run([...CLIENTS, 'udp', address, 7, ...sizes]), echoed);
    t.equal(await b.run([...CLIENTS, 'udp', address, 9, 1]), 'refused\n');
  }
  const answer = `00000001 0a020002 1b58 ${Buffer.from('hello').toString('hex')}`.replaceAll(
    ' ',
    '',
  );
  t.equal(await g.run([...CLIENTS, 'socks_udp', 'web.corp.test']), `${answer}\nclosed\n`);
});

t.test('the far side reaches an exposed port and no other, and ping is answered', async (t) => {
  for (const host of [INNER[4], `[${INNER[6]}]`]) {
    t.match(await seenBy(b, `http://${host}/`), { from: '127.0.0.1' });
    t.match(await curl(b, `http://${host}:8000/`), { code: 7 });
  }
  for (const address of Object.values(INNER))
    for (const size of [56, 3000])
      t.match(await b.run(`ping -c1 -w20 -i0.2 -s${size} ${address}`), /1 received/);
});

t.test('each failure has its own answer, and none a direct connection', async (t) => {
  const direct = `${m.address[4]}:8000`;
  for (const [target, socks, http] of [
    [direct, 3, /403.*outside the remote subnets/s],
    ['127.0.0.1:8000', 3, /403/],
    [`${FAR[4]}:9`, 5, /502.*was refused/s],
    ['none.corp.test:80', 4, /502.*no address for none.corp.test/s],
  ]) {
    t.match((await curl(g, ...SOCKS, `http://${target}/`)).stderr, `(${socks})`);
    t.match((await curl(g, ...HTTP, '-i', `http://${target}/`)).stdout, http);
  }
});

t.test('a reader that stalls holds the sender back', async (t) => {
  const taken = Number(await g.run([...CLIENTS, 'flood', '127.0.0.1', 7011]));
  t.ok(taken < 40e6, `${taken} bytes were taken`);
});

t.test('data flows both ways through rekeys from either end, and a reload', async (t) => {
  const client = g.spawn([...CLIENTS, 'echo', '127.0.0.1', 7010, 20e6], { interactive: true });
  await client.waitFor(/flowing/);
  await gateway.ask('rekey', 'lab');
  await rekeyFromPeer(peer, ['lab']);
  gateway.rewrite({ ...gateway.config, forward: CONFIG.forward.slice(0, 1) });
  await gateway.ask('reload');
  client.stdin.end();
  t.equal(await client.succeeded(), 'flowing\nsame\n');
  t.match(await curl(g, 'http://127.0.0.1:7010/'), { code: 7 }, 'the port is closed');
});

t.test(
  'a reload that cannot have a port changes nothing, and one can add a password',
  async (t) => {
    const proxy = { ...CONFIG.proxy, user: 'ci', password: 'p:w ö' };
    gateway.rewrite({ ...gateway.config, proxy, forward: [`127.0.0.1:8000=${FAR[4]}:8000`] });
    await t.rejects(
      gateway.ask('reload'),
      /forward tcp 127.0.0.1:8000: another program has that port/,
    );
    t.match(await seenBy(g, 'http://127.0.0.1:8001/'), { from: INNER[4] });
    const url = `http://${FAR[4]}:8000/`;
    t.match(await seenBy(g, ...SOCKS, url), { from: INNER[4] });
    gateway.rewrite({ ...gateway.config, proxy });
    await gateway.ask('reload');
    for (const way of [SOCKS, HTTP, [...HTTP, '--proxytunnel']]) {
      t.match(await seenBy(g, ...way, '-U', 'ci:p:w ö', url), { from: INNER[4] });
      for (const login of [[], ['-U', 'ci:p'], ['-U', 'c:p:w ö']])
        t.match(await seenBy(g, ...way, ...login, url), {
          failure: /407|password|authentication|rejected/i,
        });
    }
    t.notMatch(gateway.log, 'p:w');
    gateway.rewrite(gateway.config);
    await gateway.ask('reload');
  },
);

t.test('the tools know this mode', async (t) => {
  const says = async (...args) => (await gateway.command(...args)).stdout;
  t.match(await says('explain', INNER[4], FAR[4]), /^protected: .* lab/);
  t.match(await says('explain', FAR[4], INNER[4]), /must arrive through the tunnel lab/);
  t.match(await says('explain', INNER[4], m.address[4]), /^dropped: /);
  t.match((await curl(g, 'http://127.0.0.1:9464/metrics')).stdout, /reason="no_listener"} [1-9]/);
  const withFile = (...args) =>
    g.run([...asUser('nobody'), ...espgate(...args, '-c', gateway.file)], { env: { PSK } });
  t.match(await withFile('doctor'), /^ok +stack: userspace/);
  t.match(await withFile('guard'), /No guard is needed/);
  const file = lab.file('capture.pcapng');
  const capturing = g.spawn(espgate('capture', 'lab', '-o', file, '--socket', gateway.socket));
  await capturing.waitFor(/lab/);
  await curl(g, 'http://127.0.0.1:8001/');
  await capturing.stop('SIGINT');
  t.match(await g.run(['tshark', '-r', file, '-Y', 'esp']), /ESP|TCP/);
});

t.test('it has no privilege, has changed nothing, and sends only UDP to port 4500', async (t) => {
  t.match(readFileSync(`/proc/${gateway.process.pid}/status`, 'latin1'), /^CapPrm:\s+0+$/m);
  t.equal(await hostState(), before);
  await wire.stop();
  t.same(await wire.lines('not (udp port 4500 and host 198.51.100.1)'), []);
  t.same(await wire.lines('src host 192.0.2.1 and udp src port 4500'), []);
});

t.test('while the tunnel is down every client is refused, with the reason', async (t) => {
  await peer.load({ connections: {} });
  await peer.terminate({ ike: 'lab' });
  await gateway.until('down');
  t.match(
    (await curl(g, ...HTTP, '-i', `http://${FAR[4]}:8000/`)).stdout,
    /503.*the tunnel lab is down: /s,
  );
  t.match((await curl(g, ...SOCKS, 'http://web.corp.test:8000/')).stderr, '(3)');
  // Without -v, curl does not name a reset that comes before it has seen the connection open.
  t.match((await curl(g, '-v', 'http://127.0.0.1:8001/')).stderr, /reset/);
  t.match((await gateway.command('down')).stdout, /stopped. .* no guard to lift/);
  t.match(await gateway.process.exited, { code: 0 });
});

t.test('without this mode, the message offers it', async (t) => {
  const { tunnels } = gateway.config;
  const refused = spawnGateway(g, { tunnels }, { env: { PSK } });
  t.match(await refused.process.exited, { code: 1, stderr: /tun is missing.*stack: userspace/ });
});
