// `encap: auto` against the last release, which sends raw ESP unless it is asked for UDP.
import t from 'tap';
import { dropAt, ikeTunnel, startLab } from '../support/ike.js';
import { createLine, reaches, startGateway } from '../support/index.js';
import { releasedProgram, SAFE_FOR_RELEASE } from '../support/release.js';

const program = releasedProgram();
const IN_UDP = { reason: null, children: [{ encap: 'udp', mtu: 1438 }] };
const RAW = { reason_code: 'udp_failed', reason: /speed/, children: [{ encap: 'raw', mtu: 1446 }] };

for (const { title, drop, encap, expected } of [
  { title: 'only UDP passes', drop: 'meta l4proto esp', expected: IN_UDP },
  { title: 'port 4500 is blocked', drop: 'udp dport 4500', expected: RAW },
  { title: 'the peer is set to raw', encap: 'raw', expected: RAW },
]) {
  t.test(title, async (t) => {
    const line = await createLine(t);
    if (drop) await dropAt(line.m, drop);
    const tunnels = { lab: ikeTunnel(line, 'p', { start: 'wait', encap }) };
    await startGateway(line.p, { ...SAFE_FOR_RELEASE, tunnels }, { program });
    const gateway = await startLab(line);
    await gateway.until('up');
    t.ok(await reaches(line.a, line.b.address[4]));
    t.match(await gateway.tunnel(), expected);
    const size = String(expected.children[0].mtu - 28);
    await t.resolves(line.a.run(['ping', '-c1', '-w15', '-Mdont', '-s', size, line.b.address[4]]));
  });
}
