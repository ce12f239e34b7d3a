import t from 'tap';
import { ikeTunnel } from '../support/ike.js';
import { createLine, iperf3, manualPair, ONCE, ping, startGateway } from '../support/index.js';

for (const [title, limits] of [
  ['bytes, at both ends', { g: { bytes: '4MB' }, p: { bytes: '4MB' } }],
  ['packets, at one end', { p: { packets: 1000 } }],
]) {
  t.test(`no SA expires under load: ${title}`, async (t) => {
    const line = await createLine(t);
    const start = (end, more) =>
      startGateway(line[end], {
        log: { level: 'debug' },
        tunnels: { lab: ikeTunnel(line, end, { lifetime: limits[end], ...more }) },
      });
    const p = await start('p', { start: 'wait' });
    const g = await start('g');
    await g.until('up');
    for (const direction of [[], ['--reverse']])
      await iperf3(line.a, line.b, line.b.address[4], ['--bytes', '12M', ...direction]);
    for (const gateway of [g, p]) {
      t.match(gateway.log, /rekeyed a Child SA/);
      t.notMatch(gateway.log, /expired/);
      t.equal((await gateway.status()).drops.sa_expired, 0);
    }
  });
}

t.test('manual keys that have used up their sequence numbers say so', async (t) => {
  const line = await createLine(t);
  const nearTheEnd = line.g.lab.file(
    'near-the-end.mjs',
    `import { Sa } from '${import.meta.resolve('#ipsec/sad/sa.js')}';
    const { continueFrom } = Sa.prototype;
    Sa.prototype.continueFrom = function (lastSequence) {
      lastSequence[0] ||= 0xfffffffe;
      continueFrom.call(this, lastSequence);
    };`,
  );
  const configs = manualPair(line, { replay_window: 64, inner: [4] });
  const [g, p] = await Promise.all([
    startGateway(line.g, configs.g, { nodeOptions: ['--import', nearTheEnd] }),
    startGateway(line.p, configs.p),
  ]);
  // The answer may find the SAs gone already, so the peer's count is what shows the last number.
  await ping(line.a, line.b.address[4], { ...ONCE, seconds: 1 });
  await p.until(({ children }) => children[0].packets_in === 1);
  t.match(await g.until('down'), { reason_code: 'keys_exhausted', children: [] });
  t.equal((await ping(line.a, line.b.address[4], { seconds: 1 })).received, 0);
  t.equal((await p.tunnel()).children[0].packets_in, 1, 'the last number is used, and no other');
});
