// Everything that espgate changes on a host, worked out without touching it.
import { familyOf } from '../../ipsec/ip/address.js';
import type { Family } from '../../ipsec/ip/address.js';
import { covers, FAMILIES } from '../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import { deviceCommands, planDevice } from './devices.js';
import type { Device } from './devices.js';
import { listFlows, runsOf } from './flows.js';
import type { FlowProduct } from './flows.js';
import { planGuard, planSourceNat, runName } from './nftables/guard.js';
import { guardCommands } from './nftables/statements.js';
import type { GuardStatement } from './nftables/statements.js';
import { planLeakGuard } from './nftables/leak-guard.js';
import type { LeakGuard } from './nftables/leak-guard.js';
import { planMasquerade } from './nftables/masquerade.js';
import { generationCommands, GENERATIONS, layOut, refuseOverflow } from './routing/generations.js';
import { planRouting } from './routing/routing.js';
import type { RuleBlock } from './routing/rules.js';
import type { DeviceRange, HostFacts, HostSetup } from './setup.js';
import { FORWARDING, sysctlName } from './sysctl.js';

export const GUARD_PREFIX = 'espgate_';

export interface HostPlan {
  readonly guard: readonly GuardStatement[];
  /** The name of the guard's last run of flows, if that protects. */
  readonly lastRun?: string;
  readonly leakGuard: LeakGuard;
  readonly devices: readonly Device[];
  readonly routing: Readonly<Record<Family, readonly RuleBlock[]>>;
  /** The settings to turn on. */
  readonly sysctls: readonly string[];
}

/** `known` is what the plan before it learned. */
export function planHost(
  setup: HostSetup,
  facts: HostFacts,
  known: readonly DeviceRange[] = [],
): HostPlan {
  const devices = setup.interfaces.map(planDevice);
  const flows = listFlows(setup, facts);
  const forwarded = FAMILIES.filter(
    (family) => servesOtherHosts(family, flows, facts) || isRouteBased(family, setup),
  );
  const routing = {
    4: planRouting(4, flows, setup, facts),
    6: planRouting(6, flows, setup, facts),
  };
  for (const family of FAMILIES) refuseOverflow(routing[family]);
  const leakGuard = planLeakGuard(setup, facts, known);
  return {
    guard: [
      ...planGuard(flows, setup, facts, leakGuard),
      ...planSourceNat(setup),
      ...planMasquerade(setup),
    ],
    lastRun: flows.at(-1)?.action === 'protect' ? runName(runsOf(flows).length - 1) : undefined,
    leakGuard,
    devices,
    routing,
    sysctls: forwarded.map((family) => FORWARDING[family]),
  };
}

/** The commands that would set up a host on which espgate has never run. */
export function formatPlan({ guard, devices, routing, sysctls }: HostPlan): string {
  const sections: [title: string, commands: string[]][] = [
    ['nft -f', guardCommands(guard, guardTable(1))],
    ['ip -batch', deviceCommands(devices, [], true)],
    ['ip -4 -batch', generationCommands(layOut(routing[4], GENERATIONS[0]))],
    ['ip -6 -batch', generationCommands(layOut(routing[6], GENERATIONS[0]))],
    ['sysctl', sysctls.map((path) => `${sysctlName(path)}=1`)],
  ];
  return sections
    .filter(([, commands]) => commands.length > 0)
    .map(([title, commands]) => `# ${title}\n${commands.join('\n')}\n`)
    .join('\n');
}

export function guardTable(generation: number): string {
  return `${GUARD_PREFIX}${generation}`;
}

/** Whether a local subnet holds more than this host, so that nothing works without forwarding. */
export function servesOtherHosts(
  family: Family,
  flows: readonly FlowProduct[],
  facts: HostFacts,
): boolean {
  const addresses = facts.addresses.map(({ address }) => prefixSelector(address));
  const translated = flows.some(({ action, own }) => action === 'protect' && own);
  return flows.some(({ action, locals, own }) => {
    if (action !== 'protect' || own || locals[0].family !== family) return false;
    // A single address may be the one that this host's own traffic is translated to.
    return locals.some(
      (local) =>
        !(translated && local.first === local.last) &&
        !addresses.some((address) => covers(address, local)),
    );
  });
}

export function isRouteBased(family: Family, { interfaces }: HostSetup): boolean {
  return interfaces.some(
    ({ addresses = [], routes = [], guard = [] }) =>
      addresses.some((address) => familyOf(address) === family) ||
      [...routes, ...guard].some((selector) => selector.family === family),
  );
}
