// Other programs' source NAT, where it meets a policy-based tunnel. It runs after routing. So it can
// take a packet out of the local subnets on its way into the device, or put one into them too late
// for it to be routed there.
import { covers, difference, EVERYWHERE, intersection, union } from '../../../ipsec/spd/ranges.js';
import { formatSelector, prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { interfaceName } from '../devices.js';
import { readHostFacts, readLinks } from '../facts.js';
import { isWide } from '../nftables/leak-guard.js';
import { POLICY_INTERFACE_ID } from '../setup.js';
import type { HostAddress, HostSetup } from '../setup.js';
import { allBut, trafficOf, within } from './obstacle.js';
import type { Between, Obstacle, TunnelTraffic } from './obstacle.js';
import { fitsName, MAX_JUMPS, readNatTables } from './rulesets.js';
import type { Chain, Condition, FirewallRule, FirewallTable } from './rulesets.js';

/** The packets that get as far as a rule, and match it. */
interface Reach extends Between {
  /** Those that leave by our device are among them. */
  readonly hasOurs: boolean;
  /** It has a condition that we cannot judge, such as a mark. */
  readonly isVague: boolean;
}

interface Translation extends Reach {
  readonly table: FirewallTable;
  readonly chain: Chain;
  readonly rule: FirewallRule;
  /** What earlier rules may have let pass. Whoever wrote one has thought of it, and is believed. */
  readonly exempt: readonly Between[];
}

interface Host {
  readonly device: string;
  readonly addresses: readonly HostAddress[];
}

export async function findForeignNat(readSetup: () => HostSetup): Promise<Obstacle[]> {
  const tables = await readNatTables();
  if (tables.length === 0) return [];
  const setup = readSetup();
  const { addresses } = await readHostFacts(undefined, readLinks);
  const host = { device: interfaceName(setup, POLICY_INTERFACE_ID), addresses };
  const traffic = trafficOf(setup, POLICY_INTERFACE_ID);
  // Our own translation comes first, and the first wins.
  const exempt = (setup.snat ?? []).flatMap(({ from, remote: to }) => (from ? { from, to } : []));
  return tables
    .flatMap((table) => listTranslations(table, host, exempt))
    .flatMap((one) => [...asMasquerade(one, traffic, host), ...asMapping(one, traffic, host)]);
}

function listTranslations(table: FirewallTable, host: Host, ours: Between[]): Translation[] {
  const found: Translation[] = [];
  const chains = new Map(table.chains.map((chain) => [chain.name, chain]));
  const accepted = [...ours];
  const walk = (chain: Chain, before: Reach, left: readonly Between[], depth: number): void => {
    const returned = [...left];
    for (const rule of chain.rules) {
      const reach = rule.conditions.reduce((so, one) => narrow(so, one, host), before);
      const next = chains.get(rule.target ?? '');
      if (rule.translatesTo) {
        found.push({ ...reach, table, chain, rule, exempt: [...accepted, ...returned] });
      } else if (next && depth < MAX_JUMPS && !reach.isVague) {
        walk(next, reach, returned, depth + 1);
      } else if (reach.hasOurs && (rule.verdict === 'accept' || rule.verdict === 'return')) {
        (rule.verdict === 'accept' ? accepted : returned).push(reach);
      }
    }
  };
  const all = EVERYWHERE.filter(({ family }) => table.families.includes(family));
  for (const chain of table.chains.filter(({ hook }) => hook === 'postrouting'))
    walk(chain, { from: all, to: all, hasOurs: true, isVague: false }, [], 0);
  return found;
}

function narrow(reach: Reach, condition: Condition, { device, addresses }: Host): Reach {
  const { kind, values, ranges = [], isNegated } = condition;
  const limit = (side: 'from' | 'to', list: readonly Selector[]): Reach => ({
    ...reach,
    [side]: intersection(reach[side], isNegated ? allBut(list) : list),
  });
  const names = (name: string): boolean => values.some((value) => fitsName(value, name));
  if (kind === 'output') return { ...reach, hasOurs: reach.hasOurs && names(device) !== isNegated };
  // It asks for the kernel's own IPsec, which our packets never meet.
  if (kind === 'xfrm') return { ...reach, hasOurs: false };
  if (kind === 'input') {
    const links = addresses.filter((one) => names(one.device));
    return limit(
      'from',
      links.map(({ address, prefixLength }) => prefixSelector(address, prefixLength)),
    );
  }
  if (ranges.length === 0) return { ...reach, isVague: true };
  return limit(kind === 'source' ? 'from' : 'to', ranges);
}

/** It does no harm if the address that it gives is in the local subnets too. */
function asMasquerade(nat: Translation, traffic: readonly TunnelTraffic[], host: Host): Obstacle[] {
  if (!nat.hasOurs || nat.isVague) return [];
  const given = nat.rule.translatesTo?.length ? nat.rule.translatesTo : masqueradeAddresses(host);
  const takes = traffic
    .flatMap((each) => within({ ...each, from: withoutFamiliesOf(each.from, given) }, nat))
    .filter((each) => !isExempt(each, nat));
  if (takes.length === 0) return [];
  const { table, chain } = nat;
  const verb = nat.rule.translatesTo?.length ? 'translates' : 'masquerades';
  const problem = `${describe(nat)} also ${verb} what goes into ${host.device}, so that no tunnel takes it`;
  const fix = table.iptables
    ? `${table.iptables} -t nat -I ${chain.name} -o ${host.device} -j ACCEPT`
    : `nft insert rule ${table.name} ${chain.name} oifname ${host.device} accept`;
  return [{ code: 'foreign_nat', isCertain: true, problem, fix, takes }];
}

/** Our device has no address, so for IPv4 the kernel takes the host's first. For IPv6, any. */
function masqueradeAddresses({ addresses }: Host): Selector[] {
  const all = addresses.map(({ address }) => prefixSelector(address));
  const first = all.find(({ family }) => family === 4);
  return all.filter((one) => one === first || one.family === 6);
}

/** The local subnets of those IP versions in which none of `given` is local. */
function withoutFamiliesOf(locals: readonly Selector[], given: readonly Selector[]): Selector[] {
  const kept = intersection(locals, given).map(({ family }) => family);
  return locals.filter(({ family }) => !kept.includes(family));
}

/** A 1:1 translation of another network into the local subnets. */
function asMapping(nat: Translation, traffic: readonly TunnelTraffic[], host: Host): Obstacle[] {
  const own = host.addresses.map(({ address }) => prefixSelector(address));
  const given = (nat.rule.translatesTo ?? []).filter(
    (one) => !own.some((mine) => covers(mine, one)),
  );
  if (given.length === 0) return [];
  const takes = traffic.flatMap(({ tunnel, from: locals, to }) => {
    if (locals.some(isWide) || intersection(locals, given).length === 0) return [];
    // A map lists its sources beside the addresses that it gives them.
    const listed = difference(given, locals);
    const from = listed.length > 0 ? listed : allBut(locals);
    return within({ tunnel, from, to }, nat).filter((each) => !isExempt(each, nat));
  });
  if (takes.length === 0) return [];
  const sources = union(takes[0].from).slice(0, 1).map(formatSelector).join();
  const problem = `${describe(nat)} translates ${sources} into the local subnets only after routing, so that traffic is not led into the tunnel`;
  const fix =
    'give the tunnel "nat" in place of that rule, or make it route-based with "interface"';
  return [{ code: 'foreign_nat', isCertain: true, problem, fix, takes }];
}

function isExempt(traffic: Between, { exempt }: Translation): boolean {
  return exempt.some((one) => within(traffic, one).length > 0);
}

function describe({ table, chain, rule }: Translation): string {
  return table.iptables
    ? `the ${table.iptables} rule "${rule.name}"`
    : `the rule with ${rule.name} in the chain ${chain.name} of the table ${table.name}`;
}
