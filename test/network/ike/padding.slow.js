// TFC padding and dummy packets on live tunnels (RFC 4303 §2.6, §2.7).
import t from 'tap';
import { AUTH, notify, startScript } from '../../ipsec/ike/support/script.js';
import { until } from '../../support/until.js';
import { rekeyFromPeer, startLab, startPeer } from '../support/ike.js';
import { capture, createLine, reaches, startTunnel } from '../support/index.js';

const PAD_TO = 1000;
const ESP_TFC_PADDING_NOT_SUPPORTED = 16394;

/** The sizes of the ESP frames that G sends for a short ping. */
async function sizesOfPing({ a, m, b }) {
  const filter = 'udp port 4500 and udp[8:4] != 0';
  const wire = await capture(m, 'to-g', { filter, args: ['-Q', 'in'] });
  const isAnswered = await reaches(a, b.address[4]);
  const frames = await wire.stop();
  return isAnswered ? frames.map(({ length }) => length) : [];
}

t.test('short packets are padded, before and after a rekey by strongSwan', async (t) => {
  const line = await createLine(t);
  const [peer] = await Promise.all([startPeer(line), startLab(line, { tfc_padding: PAD_TO })]);
  const before = await sizesOfPing(line);
  await rekeyFromPeer(peer, ['lab']);
  for (const sizes of [before, await sizesOfPing(line)]) {
    t.ok(sizes.length > 0 && sizes.every((size) => size > PAD_TO), `${sizes}`);
  }
});

t.test('an idle tunnel sends dummies, which the peer authenticates and discards', async (t) => {
  const line = await createLine(t);
  const gateways = await startTunnel(line, { tfc_dummies: '1s', tfc_padding: 'mtu' });
  const dropsAfter = (gateway, dummies) =>
    until(
      'a dummy',
      async () => {
        const drops = await gateway.drops();
        return drops.dummy > dummies && drops;
      },
      { intervalMs: 200 },
    );
  // The first dummies of the quicker gateway may reach the other before it has its SAs.
  const both = Object.values(gateways);
  await Promise.all(both.map((gateway) => dropsAfter(gateway, 0)));
  for (const gateway of both) {
    const before = await gateway.drops();
    const after = await dropsAfter(gateway, before.dummy);
    t.same(after, { ...before, dummy: after.dummy });
  }
  t.ok(await reaches(line.a, line.b.address[4]));
});

t.test('nothing is padded for a peer that declines it', async (t) => {
  const paddingAfter = (...more) => {
    const { g, script } = startScript({ child: { tfcPadTo: PAD_TO } });
    script.init();
    script.request(AUTH, [...script.authPayloads(), ...more]);
    return [...g.installed.values()].map(({ tfcPadTo }) => tfcPadTo);
  };
  t.strictSame(paddingAfter(), [PAD_TO]);
  t.strictSame(paddingAfter(notify(ESP_TFC_PADDING_NOT_SUPPORTED)), [undefined]);
});
