// Moves the host from whatever an earlier plan left, even half of one, to a new plan or to none.
import type { Family } from '../../ipsec/ip/address.js';
import { FAMILIES } from '../../ipsec/spd/ranges.js';
import { deviceCommands, refuseForeignDevices, surplusLinks } from './devices.js';
import { forgetDns } from './dns.js';
import { readLinks } from './facts.js';
import type { Link } from './facts.js';
import { withoutSamples } from './nftables/drops.js';
import type { GuardDrops } from './nftables/drops.js';
import { planGuardChange } from './nftables/guard-change.js';
import type { GuardContent } from './nftables/guard-change.js';
import { guardCommands, LABEL_PREFIX } from './nftables/statements.js';
import type { GuardStatement } from './nftables/statements.js';
import { digestOf } from './nftables/matches.js';
import { guardTable } from './plan.js';
import type { HostPlan } from './plan.js';
import { ipBatch, nft, nftBatch, run } from './programs.js';
import { replaceRouting, updateRouting } from './routing/generations.js';
import type { RoutingLayout } from './routing/generations.js';
import { HostError, ROUTED_GROUP } from './setup.js';
import { enableSysctl, FORWARDING, readSysctl } from './sysctl.js';

/** A guard that the kernel has been seen to hold. */
export interface StandingGuard extends GuardContent {
  readonly generation: number;
}

/** What a plan has left on the host, once all of it was applied. */
export interface AppliedPlan {
  readonly guard: StandingGuard;
  /** Of the guard as nft listed it then. It shows any change by another program. */
  readonly digest?: string;
  readonly routing: Readonly<Record<Family, RoutingLayout>>;
}

/**
 * The new guard goes up first and the old one comes down last. In between both hold, so nothing
 * that either plan protects can leak, also if a step fails. Calls must not overlap.
 * Given what the call before returned, it makes only the changes, where that is as safe.
 */
export async function applyPlan(
  plan: HostPlan,
  onGuarded?: (guard: StandingGuard) => Promise<void>,
  previous?: AppliedPlan,
  drops?: GuardDrops,
): Promise<AppliedPlan> {
  const extended = previous && (await extendGuard(previous, plan.guard));
  const guard = extended?.guard ?? (await raiseGuard(plan.guard, drops));
  if (!extended) drops?.follow(guardTable(guard.generation));
  await onGuarded?.(guard);
  const links = await readLinks();
  refuseForeignDevices(plan.devices, links);
  const hasIpv6 = (await readSysctl(FORWARDING[6])) !== undefined;
  await ipBatch(deviceCommands(plan.devices, links, hasIpv6));
  const routing = {
    4: await updateRouting(4, plan.routing[4], previous?.routing[4]),
    6: await updateRouting(6, plan.routing[6], previous?.routing[6]),
  };
  for (const path of plan.sysctls) await enableSysctl(path);
  await removeLinks(surplusLinks(plan.devices, links));
  await (extended ? nftBatch(extended.removals) : removeOlderGuards(guard, drops));
  // The old guard is gone, so there is no way back and nothing more may fail.
  const digest = await listGuard(guard).then(digestOf, () => undefined);
  return { guard, digest, routing };
}

/** Adds to the guard that stands, if it is the only one and is as it was left. */
async function extendGuard(
  { guard, digest }: AppliedPlan,
  statements: readonly GuardStatement[],
): Promise<{ guard: StandingGuard; removals: readonly string[] } | undefined> {
  const { generation } = guard;
  if ((await listGuards()).join() !== `${generation}`) return undefined;
  try {
    const listing = await listGuard(guard);
    if (digestOf(listing) !== digest) return undefined;
    const change = planGuardChange(guardTable(generation), guard, listing, statements);
    if (change === undefined) return undefined;
    await nftBatch(change.additions);
    return { guard: { ...change.result, generation }, removals: change.removals };
  } catch (error) {
    // Nothing was taken away. A new table may still work, or else says what is wrong.
    if (error instanceof HostError) return undefined;
    throw error;
  }
}

async function listGuard({ generation }: StandingGuard): Promise<string> {
  const command = `list table inet ${guardTable(generation)}`;
  return withoutSamples(await run('nft', ['--stateless', '--handle', command]));
}

/**
 * Puts up a guard beside those that stand, in place of any that is the same. If that fails, no part
 * of it is left.
 */
export async function raiseGuard(
  statements: readonly GuardStatement[],
  drops?: GuardDrops,
): Promise<StandingGuard> {
  const older = await listGuards();
  const generation = Math.max(0, ...older) + 1;
  try {
    await nftBatch(guardCommands(statements, guardTable(generation)));
  } catch (error) {
    // There is a table only if the guard took several transactions.
    await removeGuards([generation]).catch(() => undefined);
    throw error;
  }
  const labels = await listLabels();
  const label = labels.get(guardTable(generation));
  if (label === undefined) throw new HostError('nft took the guard, but does not list it');
  await removeGuards(
    older.filter((other) => labels.get(guardTable(other)) === label),
    drops,
  );
  return { generation, label, statements };
}

/** Never a newer one, so that two processes cannot remove each other's. */
export async function removeOlderGuards(
  { generation }: StandingGuard,
  drops?: GuardDrops,
): Promise<void> {
  await removeGuards(
    (await listGuards()).filter((other) => other < generation),
    drops,
  );
}

/** Removes our rules, routes, devices and guard. Says whether there were any. */
export async function removePlan(): Promise<boolean> {
  const [links, guards] = await Promise.all([readLinks(), listGuards()]);
  const removals = surplusLinks([], links);
  let found = guards.length > 0 || removals.length > 0;
  for (const family of FAMILIES) found = (await replaceRouting(family, [])).hadAny || found;
  await removeLinks(removals);
  await removeGuards(guards);
  return found;
}

/** The generations of the guards that stand. */
export async function listGuards(): Promise<number[]> {
  const tables = await nft('list tables inet');
  return [...tables.matchAll(/^table inet espgate_([1-9]\d*)$/gm)].map((match) => Number(match[1]));
}

/** The labels of the guards that have one, by table. */
export async function listLabels(): Promise<Map<string, string>> {
  const { nftables } = JSON.parse(await run('nft', ['--json', 'list chains inet'])) as {
    nftables: { chain?: { table: string; name: string } }[];
  };
  return new Map(
    nftables.flatMap(({ chain }) =>
      chain?.name.startsWith(LABEL_PREFIX) ? [[chain.table, chain.name] as const] : [],
    ),
  );
}

/** resolvconf would keep the name servers of a device that is gone. */
async function removeLinks(links: readonly Link[]): Promise<void> {
  const routed = links.filter(({ group }) => group === `${ROUTED_GROUP}`);
  await forgetDns(routed.map(({ ifname }) => ifname));
  await ipBatch(links.map(({ ifname }) => `link delete dev ${ifname}`));
}

async function removeGuards(generations: readonly number[], drops?: GuardDrops): Promise<void> {
  await drops?.count();
  await nftBatch(generations.map((generation) => `delete table inet ${guardTable(generation)}`));
}
