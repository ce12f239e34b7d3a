// Gives the clients of a pool this host's address, so that nothing beyond it needs a route to them.
import { toPrefixes } from '../../../ipsec/spd/selector.js';
import { POLICY_GROUP, ROUTED_GROUP } from '../setup.js';
import type { HostSetup } from '../setup.js';
import { chain } from './statements.js';
import type { GuardStatement } from './statements.js';
import { HEADER } from './matches.js';

/** What goes into a tunnel again keeps its source, by which the policies know it. */
export function planMasquerade({ masquerade = [] }: HostSetup): GuardStatement[] {
  if (masquerade.length === 0) return [];
  const rules = masquerade.flatMap((network) =>
    toPrefixes(network).map((prefix) => `${HEADER[network.family]} saddr ${prefix} masquerade`),
  );
  return chain(
    'pools',
    [`oifgroup ${POLICY_GROUP}-${ROUTED_GROUP} return`, ...rules],
    '{ type nat hook postrouting priority srcnat - 5; }',
  );
}
