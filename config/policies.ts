// Bypass and discard: the entries of the SPD that come before all tunnels.
import { EVERYWHERE } from '../ipsec/spd/ranges.js';
import type { Report } from './diagnostic.js';
import { MAX_POLICIES } from './limits.js';
import type { PolicyConfig } from './model.js';
import { POLICY } from './schema.js';
import { pairedKinds } from './tunnel/child.js';
import { Section } from './yaml/section.js';
import { itemsOf } from './yaml/tree.js';
import type { Node } from './yaml/tree.js';

export function readPolicies(list: Node | undefined, report: Report): PolicyConfig[] {
  if (!list || list.value === '') return [];
  const items = itemsOf(list);
  if (items.length > MAX_POLICIES) {
    const problem = `there are more than ${MAX_POLICIES} policies`;
    return report.mistake(list, { problem, fix: 'list several subnets in one' }) ?? [];
  }
  return items.flatMap(
    (item) => readPolicy(new Section(POLICY, { ...item, at: list.at }, report)) ?? [],
  );
}

function readPolicy(policy: Section<typeof POLICY>): PolicyConfig | undefined {
  const action = policy.get('action');
  const [local, remote] = (['local', 'remote'] as const).map((key) =>
    policy.lacks(key) ? EVERYWHERE : policy.get(key),
  );
  if (!action || !local || !remote) return undefined;
  if (pairedKinds(local, remote).size === 0) {
    const problem = 'local and remote share no address family (IPv4, IPv6) and protocol';
    return policy.mistake('remote', { problem, fix: 'make them match, or leave one out' });
  }
  if (local === EVERYWHERE && remote === EVERYWHERE) {
    const problem = 'this policy matches every packet, so no tunnel carries any';
    policy.warn('action', { problem, fix: 'narrow it with local or remote' });
  }
  return { action, local, remote };
}
