// What a peer meets while a gateway takes on a configuration, at its start or in a reload.
import { existsSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { espOfFrame } from './support/esp-wire.js';
import { sendDatagram, withTool } from './support/host.js';
import { ikeTunnel } from './support/ike.js';
import {
  capture,
  createLine,
  manualPair,
  spawnGateway,
  startGateway,
  until,
} from './support/index.js';

t.jobs = 2;

/** Starts G with an nft that waits before it renews the first guard. Its sockets are open by then. */
async function startHalfway({ lab, g }, config) {
  const [waiting, go] = ['waiting', 'go'].map((name) => lab.file(name));
  const wait = `case $1 in add*espgate_2*) touch ${waiting}; until [ -e ${go} ]; do sleep 0.02; done; esac`;
  const gateway = spawnGateway(g, config, await withTool(g, 'nft', wait));
  await gateway.process.until('making the guard', () => existsSync(waiting));
  return function finish() {
    writeFileSync(go, '');
    return gateway.ready();
  };
}

t.test('a peer that is early is answered, and not taken for a stranger', async (t) => {
  const line = await createLine(t);
  const { a, g, p, b } = line;
  const configs = manualPair(line, { inner: [6], outer: 6 });
  configs.g.tunnels.ike = ikeTunnel(line, 'g', { start: 'wait' });
  configs.p.tunnels.ike = ikeTunnel(line, 'p');
  const early = await capture(g, 'to-m', { filter: 'esp or udp dst port 500' });
  const inside = await capture(a, 'to-g', { filter: 'udp port 9' });

  const finish = await startHalfway(line, configs.g);
  await startGateway(p, configs.p);
  await sendDatagram(b, a.address[6]);
  await until('IKE and ESP', async () => {
    const text = (await early.lines()).join();
    return text.includes('ESP') && text.includes('isakmp');
  });
  const gateway = await finish();

  await gateway.until('up', 'ike');
  t.notMatch(gateway.log, /unknown_peer/);
  t.same(await gateway.drops(), {});
  await until('the datagram', () => inside.frames().length === 1);
});

t.test('a reload goes on counting under the same manual keys', async (t) => {
  const line = await createLine(t);
  const { a, g, m, b } = line;
  const { lab } = manualPair(line, { replay_window: 64 }).g.tunnels;
  const gateway = await startGateway(g, { tunnels: { lab } });
  const wire = await capture(m, 'to-g', { filter: 'esp' });
  const change = (keys) => {
    gateway.rewrite({ tunnels: { lab: { ...lab, ...keys } } });
    return gateway.ask('reload');
  };
  let sent = 0;
  const nextNumber = async () => {
    await sendDatagram(a, b.address[4]);
    const frame = await until('ESP', () => wire.frames()[sent]);
    sent += 1;
    return espOfFrame(frame, { encap: 'raw', outer: 4 }).readUInt32BE(4);
  };

  t.equal(await nextNumber(), 1);
  await change({ remote_subnets: ['10.2.0.0/16'], path_mtu: 1400 });
  t.equal(await nextNumber(), 2, 'with other settings');
  await change({ enabled: false });
  await change({});
  t.equal(await nextNumber(), 3, 'after it was disabled');
  await change({ manual: manualPair(line).g.tunnels.lab.manual });
  t.equal(await nextNumber(), 1, 'new keys start afresh');
});

t.test('what is taken from the guard during an update comes back', async (t) => {
  const line = await createLine(t);
  const { lab, g } = line;
  const done = lab.file('done');
  // Just before the gateway lists what it has made.
  const flush = `case "$*" in *--handle*) [ -e ${done} ] || {
    touch ${done}; nft flush chain \${3#list table} outbound; }; esac`;
  const gateway = await startGateway(g, manualPair(line).g, await withTool(g, 'nft', flush));
  await until('a warning', () => gateway.log.includes('restoring the nftables guard'));
  // A reload waits for the end of the update.
  await gateway.ask('reload');
  t.match(await g.run('nft list ruleset'), /jump guarded_outbound/);
});
