// Outages, long waits and many rekeys against strongSwan. They mostly wait, and so run side by side.
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import {
  dropAt,
  ikeTunnel,
  NAMED,
  rekeyFromPeer,
  SECRETS,
  silentFlows,
  startLab,
  startPairs,
  startPeer,
  translate,
} from '../support/ike.js';
import { capture, createLine, reaches, startGateway, until } from '../support/index.js';
import { connection } from '../support/strongswan.js';

const program = (name, ...args) => [
  process.execPath,
  fileURLToPath(new URL(`../support/programs/${name}`, import.meta.url)),
  ...args,
];
const IMPATIENT = { liveness: { interval: '1s', timeout: '3s' } };
/** Longer than the longest pause between retries. */
const PATIENTLY = { seconds: 60 };
const because = (code) => (tunnel) => tunnel.reason_code === code;

/** Starts numbered datagrams both ways. Returns a function that stops them and gives the counts. */
async function startNumbered({ a, b }) {
  const ends = [
    [a, b],
    [b, a],
  ].map(([near, far]) => near.spawn(program('numbered.js', far.address[4]), { interactive: true }));
  for (const end of ends) await end.waitFor(/listening/);
  for (const end of ends) end.stdin.write('start\n');
  const countAt = async (end) => {
    end.stdout = '';
    end.stdin.write('count\n');
    return JSON.parse((await end.waitFor(/^\{.*\}\n/))[0]);
  };
  return () => Promise.all(ends.map(countAt));
}

/**
 * Keeps INFORMATIONAL messages from the relay during `action`. When a Delete of its IKE SA is
 * answered, strongSwan drops the ESP that came earlier and still waits in its queue.
 */
async function withoutInformationals(relay, action) {
  await relay.run(`nft 'table ip held { chain in { type filter hook input priority 0;
    udp dport 4500 @th,64,32 0 @th,240,8 37 drop; }; }'`);
  await action();
  await relay.run('nft delete table ip held');
}

t.jobs = 8;

t.test('pitfall 17: a NAT with a timeout of 30 s, and 90 s without traffic', async (t) => {
  const line = await createLine(t);
  await translate(line, 'g', '198.51.100.254:5000-5999 random');
  await line.m.sysctl({
    'net.netfilter.nf_conntrack_udp_timeout': 30,
    'net.netfilter.nf_conntrack_udp_timeout_stream': 30,
  });
  await startPeer(line, { ...NAMED.theirs, remote_addrs: '%any' }, { settings: { keep_alive: 0 } });
  const gateway = await startLab(line, {
    ...NAMED.ours,
    liveness: { interval: '10m', timeout: '1m' },
  });
  await gateway.until('up');
  await sleep(90_000);
  await t.resolves(
    line.b.run(['ping', '-c1', '-W10', line.a.address[4]]),
    'the first packet from the far side arrives',
  );
});

t.test(
  'pitfall 9: no packet is lost in rekeys or a reauthentication, with 50 ms of delay',
  async (t) => {
    const line = await createLine(t);
    const { g, m, p } = line;
    await m
      .spawn(program('relay.js', 50, '192.0.2.254', g.address[4], '198.51.100.254', p.address[4]))
      .waitFor(/relaying/);
    const peer = await startPeer(
      line,
      { ...NAMED.theirs, remote_addrs: '198.51.100.254', mobike: false },
      { settings: { make_before_break: true } },
    );
    const gateway = await startLab(line, { ...NAMED.ours, remote: '192.0.2.254', start: 'wait' });
    await peer.initiate({ child: 'lab' });
    t.ok(await reaches(line.a, line.b.address[4]));

    const count = await startNumbered(line);
    // First, since strongSwan puts it off while a rekeyed child lingers, now and then for good.
    const [before] = await peer.sas();
    await withoutInformationals(m, async () => {
      const [old] = (await gateway.tunnel()).children;
      await peer.rekey({ ike: 'lab', reauth: true });
      await gateway.until(({ children }) =>
        children.some(({ spi_out, packets_out }) => spi_out !== old.spi_out && packets_out > 500),
      );
    });
    await peer.process.until('reauthenticating', async () =>
      (await peer.sas()).every(({ uniqueid }) => uniqueid !== before.uniqueid),
    );
    t.match(peer.log, /reauthenticating IKE_SA/);
    for (let round = 0; round < 10; round++) {
      await gateway.ask('rekey', 'lab');
      await peer.process.until('one IKE SA', async () => (await peer.sas()).length === 1);
      await rekeyFromPeer(peer, ['lab']);
    }

    let counts;
    const isComplete = ([a, b]) => a.received === b.sent && b.received === a.sent;
    await until('the last packets', async () => isComplete((counts = await count())), {
      timeoutMs: 10_000,
    }).catch(() => undefined);
    const [a, b] = counts;
    t.ok(a.sent > 1000 && b.sent > 1000);
    t.same(counts, [
      { ...a, received: b.sent, doubled: 0 },
      { ...b, received: a.sent, doubled: 0 },
    ]);
    t.same(await gateway.drops(), {});
  },
);

t.test('pitfall 18: an outage, a crash of the peer, and a wrong secret', async (t) => {
  const line = await createLine(t);
  const { a, m, b } = line;
  const wire = await capture(m, 'to-g', { filter: 'net 10.0.0.0/8', snapLength: 128 });
  let peer = await startPeer(line);
  const gateway = await startLab(line, IMPATIENT);
  a.spawn(['ping', '-q', '-i', '0.05', b.address[4]]);
  await gateway.until('up');

  await dropAt(m, 'meta l4proto udp');
  t.match(await gateway.until(({ state }) => state !== 'up'), { reason: /silent|no answer/ });
  await sleep(6000);
  await dropAt(m);
  t.ok(await reaches(a, b.address[4], PATIENTLY), 'after three times the timeout');

  await peer.kill();
  peer = await startPeer(line);
  t.ok(await reaches(a, b.address[4], PATIENTLY), 'after a crash');

  const connections = { lab: connection(line, 'p') };
  await peer.load({ connections, secrets: { ike: { secret: 'made up, and wrong' } } });
  await peer.terminate({ ike: 'lab' });
  await gateway.until(({ reason }) => /pre-shared key/.test(reason), 'lab', { timeoutMs: 60_000 });
  await peer.load({ connections, secrets: SECRETS });
  t.ok(await reaches(a, b.address[4], PATIENTLY), 'after the secret is put right');
  t.same(await wire.stop(), [], 'pitfall 23: nothing went in clear meanwhile');
});

t.test('pitfall 19: one silent peer is given up in its own time', async (t) => {
  const line = await createLine(t);
  const liveness = { interval: '2s', timeout: '10s' };
  const { gateway, pairs } = await startPairs(line, [
    { outer: 6, ours: { liveness } },
    { ours: { liveness } },
  ]);
  const [, other] = await Promise.all(pairs.map(({ name }) => gateway.until('up', name)));
  await dropAt(line.m, 'meta nfproto ipv6');
  const startMs = performance.now();
  await gateway.until(because('peer_dead'), pairs[0].name, { intervalMs: 200 });
  const seconds = (performance.now() - startMs) / 1000;
  t.ok(seconds > 7 && seconds < 16, `after ${seconds.toFixed(1)} s`);
  t.same(await gateway.tunnel(pairs[1].name), other, 'the other tunnel is untouched');
  t.same(await silentFlows(line.a, [pairs[1]]), []);
});

t.test('pitfall 19: a tunnel stays up when every fifth packet is lost', async (t) => {
  const line = await createLine(t);
  await startPeer(line);
  const gateway = await startLab(line, { liveness: { interval: '1s', timeout: '10s' } });
  const before = await gateway.until('up');
  await dropAt(line.m, 'meta l4proto udp numgen inc mod 10 { 0, 3 } counter');
  await sleep(40_000);
  const hasLostTen = async () => /packets \d\d/.test(await line.m.run('nft list table inet loss'));
  await t.resolves(until('ten losses', hasLostTen, { intervalMs: 500 }));
  t.same(await gateway.tunnel(), before);
});

for (const [port, step] of [
  [500, 'IKE_SA_INIT'],
  [4500, 'IKE_AUTH'],
]) {
  t.test(`pitfall 25: with UDP ${port} blocked, it says that ${step} gets no answer`, async (t) => {
    const line = await createLine(t);
    await dropAt(line.m, `udp dport ${port}`);
    await startPeer(line);
    const gateway = await startLab(line, IMPATIENT);
    const { reason } = await gateway.until(because('no_answer'));
    t.match(reason, new RegExp(`^(?=[^,]*${step})(?=.*\\b${port}\\b)`));
    await t.resolves(until('the log to say so too', () => gateway.log.includes(reason)));
  });
}

t.test(
  'pitfall 25: with protocol 50 blocked, it says that it sends ESP and receives none',
  async (t) => {
    const line = await createLine(t);
    await dropAt(line.m, 'meta l4proto esp');
    await startGateway(line.p, { tunnels: { lab: ikeTunnel(line, 'p', { start: 'wait' }) } });
    const gateway = await startLab(line, { ...IMPATIENT, encap: 'raw' });
    line.a.spawn(['ping', '-q', '-i', '0.2', line.b.address[4]]);
    await t.resolves(gateway.process.waitFor(/warn .*send ESP.*receive none.*protocols 50/));
  },
);
