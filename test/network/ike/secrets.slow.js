// Post-quantum preshared keys (RFC 8784) and two pre-shared keys at once, against strongSwan.
import t from 'tap';
import {
  ikeTunnel,
  inBothRoles,
  PSK,
  rekeyFromPeer,
  silentFlows,
  startLab,
  startPairs,
  startPeer,
} from '../support/ike.js';
import { createLine, reaches } from '../support/index.js';
import { connection } from '../support/strongswan.js';

const PPK = 'made up for the lab, and over 32 bytes long';
const NEW_PSK = 'another that is made up for the lab';
const ppk = (id, required) => ({ ppk: { id, secret: PPK, required } });

const SPECS = inBothRoles([
  {
    title: 'a required PPK',
    ours: ppk('lab', true),
    theirs: { ppk_id: 'lab', ppk_required: true },
    hasPpk: true,
  },
  { title: 'an optional PPK', ours: ppk('lab', false), theirs: { ppk_id: 'lab' }, hasPpk: true },
  { title: 'a PPK that the peer lacks', ours: ppk('other', false) },
  { title: 'the peer has the old key', ours: { psk: NEW_PSK, previous_psk: PSK } },
  { title: 'the peer has the new key', ours: { psk: NEW_PSK, previous_psk: PSK }, secret: NEW_PSK },
]).concat({ title: 'a PPK that we lack', role: 'responder', theirs: { ppk_id: 'lab' } });

t.test('each connects, passes traffic and rekeys', async (t) => {
  const line = await createLine(t);
  const secrets = { ppk: { id: 'lab', secret: PPK } };
  const { gateway, peer, pairs } = await startPairs(line, SPECS, { secrets });
  for (const { name } of pairs) await gateway.until('up', name);
  const sas = await peer.sas();
  for (const { name, title, hasPpk = false } of pairs)
    t.equal(sas.find((sa) => sa.name === name).ppk === 'yes', hasPpk, title);
  t.same(await silentFlows(line.a, pairs), []);
  await rekeyFromPeer(peer, [pairs[0].name]);
  t.same(await silentFlows(line.a, pairs), []);
});

t.test('a new key is unproved until strongSwan has it too, and the tunnel stays', async (t) => {
  const line = await createLine(t);
  const peer = await startPeer(line);
  const gateway = await startLab(line);
  const spiOf = ({ children }) => children[0].spi_in;
  const before = spiOf(await gateway.until('up'));
  const lab = ikeTunnel(line, 'g', { psk: NEW_PSK, previous_psk: PSK });
  gateway.rewrite({ tunnels: { lab } });
  await gateway.ask('reload');
  t.match(await gateway.command('prove', 'lab'), { code: 1, stderr: /not proved/ });
  const unproved = await gateway.tunnel();
  t.same([unproved.state, unproved.reason_code, spiOf(unproved)], ['up', 'psk_unproved', before]);

  const secrets = { ike: { secret: NEW_PSK } };
  await peer.load({ connections: { lab: connection(line, 'p') }, secrets });
  t.match(await gateway.command('prove', 'lab'), { code: 0, stdout: /has the pre-shared key/ });
  await gateway.until(({ state, reason }) => state === 'up' && reason === null);
  t.ok(await reaches(line.a, line.b.address[4]));
  await peer.process.until('having one IKE SA', async () => (await peer.sas()).length === 1);
});
