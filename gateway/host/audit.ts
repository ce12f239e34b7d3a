// Finds out whether another program has taken away part of what a plan set up.
import { FAMILIES } from '../../ipsec/spd/ranges.js';
import { listGuards } from './apply.js';
import type { AppliedPlan, StandingGuard } from './apply.js';
import { readLinks } from './facts.js';
import { elementsOf } from './nftables/statements.js';
import { guardTable } from './plan.js';
import type { HostPlan } from './plan.js';
import { listNftTable } from './programs.js';
import { countSurplus } from './routing/generations.js';

/** What is missing, in words for the log, or undefined if all is there. */
export async function findDamage(
  { devices }: HostPlan,
  { guard, routing }: AppliedPlan,
): Promise<string | undefined> {
  if (!(await isGuardComplete(guard))) return 'the nftables guard';
  // A device takes its routes down with it, so it is looked at after them, and named first.
  const lostRouting = await findLostRouting(routing);
  const up = new Set(
    (await readLinks()).filter(({ flags }) => flags.includes('UP')).map(({ ifname }) => ifname),
  );
  const down = devices.find(({ name }) => !up.has(name));
  return down ? `the interface ${down.name}` : lostRouting;
}

async function findLostRouting(routing: AppliedPlan['routing']): Promise<string | undefined> {
  for (const family of FAMILIES) {
    if ((await countSurplus(family, routing[family])) < 0) return `IPv${family} rules or routes`;
  }
  return undefined;
}

export async function isGuardComplete(guard?: StandingGuard): Promise<boolean> {
  if (guard === undefined || !(await listGuards()).includes(guard.generation)) return false;
  const objects = await listNftTable(guardTable(guard.generation));
  const planned = guard.statements.filter(({ kind }) => kind === 'rule');
  const sizes = new Map(objects.map(({ set }) => [set?.name, set?.elem?.length ?? 0]));
  return (
    objects.filter(({ rule }) => rule).length >= planned.length &&
    [...elementsOf(guard.statements)].every(
      ([name, { length }]) => (sizes.get(name) ?? 0) >= length,
    )
  );
}
