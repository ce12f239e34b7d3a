// How long a responder's crash costs its caller, with strongSwan at either end.
import t from 'tap';
import { startGateway } from '../support/gateway.js';
import { ikeTunnel, startLab, startPeer } from '../support/ike.js';
import { createLine, reaches } from '../support/index.js';
import { startHeartbeat } from '../support/heartbeat.js';

/** Without what is tested here, each takes 30 s or more. The rest is for a loaded machine. */
const LIMIT_MS = 12_000;

async function timeRecovery(t, [from, to], victim, restart) {
  t.ok(await reaches(from, to.address[4]));
  startHeartbeat(from, to.address[4]);
  await victim.kill();
  await restart();
  const backAtMs = performance.now();
  t.ok(await reaches(from, to.address[4], { args: ['-i', 0.1] }));
  const lostMs = Math.round(performance.now() - backAtMs);
  t.ok(lostMs < LIMIT_MS, `traffic passes ${lostMs} ms after the responder is back`);
}

t.test('espgate calls strongSwan', async (t) => {
  const line = await createLine(t);
  const peer = await startPeer(line);
  await startLab(line);
  await timeRecovery(t, [line.a, line.b], peer, () => startPeer(line));
});

t.test('strongSwan calls espgate', async (t) => {
  const line = await createLine(t);
  const start = () => startLab(line, { start: 'wait' });
  const gateway = await start();
  await (await startPeer(line)).initiate({ child: 'lab' });
  await timeRecovery(t, [line.b, line.a], gateway, start);
});

t.test('espgate with a long liveness interval calls an espgate that takes anyone', async (t) => {
  const line = await createLine(t);
  const lab = ikeTunnel(line, 'p', { remote: 'any', remote_id: 'any' });
  const start = () => startGateway(line.p, { tunnels: { lab } });
  const hub = await start();
  await startLab(line, { liveness: { interval: '10m' } });
  await timeRecovery(t, [line.a, line.b], hub, start);
});
