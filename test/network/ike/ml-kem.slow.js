// ML-KEM against strongSwan 6, from Debian 14: that of Debian 13 was built without it.
import t from 'tap';
import { debianRoot, inRoot } from '../support/debian.js';
import { inBothRoles, rekeyFromPeer, silentFlows, startPairs } from '../support/ike.js';
import { createLine } from '../support/index.js';

const PACKAGES = [
  ...['strongswan-charon', 'strongswan-swanctl', 'libcharon-extra-plugins'],
  ...['libstrongswan-standard-plugins', 'libstrongswan-extra-plugins'],
];

/** For IKE, and for the Child SA's rekeys. */
const SUITES = [
  ['aes256gcm16-prfsha384-x25519-ke1_mlkem768', 'aes256gcm16-x25519-ke1_mlkem768'],
  ['aes256gcm16-prfsha384-ecp384-ke1_mlkem1024', 'aes256gcm16-ecp384-ke1_mlkem1024'],
  ['aes128-sha256-prfsha256-ecp256-ke1_mlkem768-ke2_mlkem1024', 'aes128-sha256'],
  ['aes256gcm16-prfsha256-mlkem768', 'aes128gcm16-mlkem768'],
];

t.test('ML-KEM in both roles, through rekeys from each side', async (t) => {
  const wrapper = inRoot(await debianRoot('forky', PACKAGES));
  const line = await createLine(t);
  const specs = SUITES.map(([ike, esp], index) => ({
    title: ike,
    outer: index % 2 === 0 ? 4 : 6,
    ours: { ike, esp },
    theirs: { proposals: ike },
    child: { esp_proposals: esp },
  }));
  const { gateway, peer, pairs } = await startPairs(line, inBothRoles(specs), { wrapper });
  t.match(peer.log, /strongSwan 6\./);
  const names = pairs.map(({ name }) => name);

  async function assertCarried(when) {
    for (const { name, title, ours } of pairs)
      t.equal((await gateway.until('up', name)).ike, ours.ike, `${title}, ${when}`);
    t.same(await silentFlows(line.a, pairs), [], `traffic passes ${when}`);
  }

  await assertCarried('at first');
  await rekeyFromPeer(peer, names);
  await assertCarried("after the peer's rekeys");
  await Promise.all(names.map((name) => gateway.ask('rekey', name)));
  await assertCarried('after ours');
  t.match(peer.log, /parsed IKE_FOLLOWUP_KE request/);
  t.match(peer.log, /parsed IKE_FOLLOWUP_KE response/);
  t.same(await gateway.drops(), {});
});
