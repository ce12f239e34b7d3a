import t from 'tap';
import { stringify } from 'yaml';
import { TunnelSet } from '#gateway/tunnels/tunnel-set.js';
import { covers } from '#ipsec/spd/ranges.js';
import { workspace } from '../../config/files.js';
import { net } from '../../ipsec/support/rig.js';

const { load } = workspace(t);
const ignore = () => {};

/** The pool of tunnel `n` is 10.99.n.0/24. */
function configsOf(allowed) {
  const tunnels = Object.entries(allowed).map(([n, client_to_client]) => [
    `pool${n}`,
    {
      ...{
        enabled: false,
        remote: 'any',
        remote_id: `group${n}`,
        psk: 'a secret that is only for tests',
      },
      ...{ pool: `10.99.${n}.0/24`, local_subnets: '0.0.0.0/0', client_to_client },
    },
  ]);
  return load(stringify({ tunnels: Object.fromEntries(tunnels) })).config.tunnels;
}

t.test('clients of two pools reach each other only if both allow it', async (t) => {
  const policies = new Set();
  const keying = {
    addPolicy: (policy) => policies.add(policy),
    removePolicy: (policy) => policies.delete(policy),
    reorderPolicies: ignore,
  };
  const events = { noteStop: ignore };
  const context = { keying, events, log: { info: ignore }, updateHost: ignore, setCarrier: ignore };
  const set = new TunnelSet();
  const reload = (allowed) => set.adopt(set.propose(configsOf(allowed), context), keying);
  const has = (selectors, n) => selectors.some((one) => covers(one, net(`10.99.${n}.9/32`)));
  const isOpen = ([from, to]) =>
    [...policies]
      .filter(({ local, remote }) => has(local, from) && has(remote, to))
      .sort((a, b) => a.order - b.order)[0]?.action === 'protect';
  const open = () => ['11', '12', '21', '22'].filter(isOpen);

  reload({ 1: false, 2: false });
  t.same(open(), []);
  reload({ 1: true, 2: false });
  t.same(open(), ['11']);
  reload({ 1: true, 2: true });
  t.same(open(), ['11', '12', '21', '22']);
  reload({ 1: true });
  set.adoptMore(set.proposeMore(configsOf({ 2: false }), context));
  t.same(open(), ['11'], 'also with one that is added');
  await set.stopAll();
  t.equal(policies.size, 0);
});
