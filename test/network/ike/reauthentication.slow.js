// RFC 4478 against the strongSwan of Debian 11. That of Debian 12 sends us no AUTH_LIFETIME.
import t from 'tap';
import { debianRoot, inRoot } from '../support/debian.js';
import { silentFlows, startPairs } from '../support/ike.js';
import { createLine } from '../support/index.js';

const PACKAGES = [
  ...['strongswan-charon', 'strongswan-swanctl'],
  ...['libcharon-extra-plugins', 'libstrongswan-standard-plugins'],
];

t.test('we authenticate again before the peer has to, with every Child SA', async (t) => {
  const wrapper = inRoot(await debianRoot('bullseye', PACKAGES));
  const line = await createLine(t);
  const flows = ['10.100.1.1', '10.100.2.1'].map((near) => ({ near, far: '10.200.1.1' }));
  const subnets = flows.map(({ near }) => near);
  const spec = {
    ours: { local_subnets: subnets, selectors: 'per-pair' },
    // It announces reauth_time plus over_time.
    theirs: { reauth_time: '29s', over_time: '1s', rand_time: '0s' },
    child: { remote_ts: subnets },
  };
  const { gateway, peer } = await startPairs(line, [spec], { wrapper });
  const before = await gateway.until('up', 't1');
  t.match(peer.log, /N\(AUTH_LFT\)/);
  await gateway.process.waitFor(/we have authenticated again/);
  const after = await gateway.tunnel('t1');
  t.same([after.state, after.children.length], ['up', 2]);
  const spis = new Set([...before.children, ...after.children].map(({ spi_in }) => spi_in));
  t.equal(spis.size, 4);
  t.same(await silentFlows(line.a, flows), []);
  t.notMatch(gateway.log, /the peer (closed|deleted)/);
});
