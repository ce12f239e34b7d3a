// Post-quantum preshared keys (RFC 8784) and two pre-shared keys at once, against strongSwan.
import t from 'tap';
import { inBothRoles, PSK, rekeyFromPeer, silentFlows, startPairs } from '../support/ike.js';
import { createLine } from '../support/index.js';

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
