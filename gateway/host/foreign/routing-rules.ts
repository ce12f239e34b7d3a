// Other programs' routing rules that come before ours, and lead protected traffic elsewhere.
import type { Family } from '../../../ipsec/ip/address.js';
import {
  anyAddress,
  difference,
  FAMILIES,
  overlapsAny,
  prefixLengthOf,
  union,
} from '../../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { isOurs } from '../devices.js';
import { readLinks } from '../facts.js';
import { dumpRoutes, parseRoute } from '../netlink.js';
import type { KernelRoute } from '../netlink.js';
import { FRAME_PROTOCOL, GENERATIONS, isOurProtocol, listRules } from '../routing/generations.js';
import type { ListedRule } from '../routing/generations.js';
import type { HostSetup } from '../setup.js';
import { trafficOf, within } from './obstacle.js';
import type { Between, Obstacle, TunnelTraffic } from './obstacle.js';

/** As `ip -json -Numeric` prints it. */
interface Rule extends ListedRule {
  readonly src?: string;
  readonly srclen?: number;
  readonly dst?: string;
  readonly dstlen?: number;
  readonly fwmark?: string;
  readonly fwmask?: string;
  readonly iif?: string;
  /** Absent for a rule that refuses packets, or jumps. */
  readonly table?: string;
  readonly suppress_prefixlen?: number;
}

interface Candidate {
  readonly family: Family;
  readonly rule: Rule;
  /** Every packet meets it before any rule of ours. */
  readonly isFirst: boolean;
}

const LOCAL_TABLE = '255';
const LAST_PRIORITY = Math.max(...GENERATIONS.map(({ end }) => end));
/** With these a rule sends nothing elsewhere, or only what is bound to a device anyway. */
const HARMLESS_KEYS = ['nop', 'goto', 'oif', 'l3mdev'];
/** Whether a packet matches these cannot be told from its addresses. */
const UNKNOWN_KEY = /^(not|fwmark|iif|tos|dscp|ipproto|[sd]port|uid|tun_id|suppress_ifgroup)/;

export async function findForeignRules(readSetup: () => HostSetup): Promise<Obstacle[]> {
  const all = (await Promise.all(FAMILIES.map(listCandidates))).flat();
  if (all.length === 0) return [];
  const setup = readSetup();
  const traffic = trafficOf(setup);
  const matching = all
    // One for the gateway's own mark chooses the way of ESP, which is the operator's to choose.
    .filter(({ rule }) => 'not' in rule || Number(rule.fwmark) !== setup.mark)
    .map((one) => ({ ...one, takes: traffic.flatMap((each) => within(each, selectedBy(one))) }))
    .filter(({ takes }) => takes.length > 0);
  const routes = await readRoutes(matching);
  return matching.flatMap((candidate) => {
    const { family, rule, isFirst } = candidate;
    const from = [anyAddress(family)];
    const to = rule.table === undefined ? from : routes(rule);
    const takes = candidate.takes.flatMap((each) => within(each, { from, to }));
    const isCertain = isFirst && !Object.keys(rule).some((key) => UNKNOWN_KEY.test(key));
    const problem = `the routing rule "${describe(rule)}" of another program ${isCertain ? 'takes' : 'may take'} protected traffic before espgate's rules do`;
    const fix = `give that rule a priority above ${LAST_PRIORITY}; "ip${family === 6 ? ' -6' : ''} rule" lists it`;
    return takes.length > 0 ? { code: 'foreign_rule', isCertain, problem, fix, takes } : [];
  });
}

/** An update can move our rules to any of our priorities, so all of those count. */
async function listCandidates(family: Family): Promise<Candidate[]> {
  const rules: Rule[] = (await listRules(family, false)) ?? [];
  const isOurRule = ({ protocol }: Rule): boolean =>
    Number(protocol) === FRAME_PROTOCOL || isOurProtocol(Number(protocol));
  const firstOfOurs = rules.findIndex(isOurRule);
  return rules.flatMap((rule, index) => {
    const isHarmless = rule.table === LOCAL_TABLE || HARMLESS_KEYS.some((key) => key in rule);
    if (isHarmless || isOurRule(rule) || rule.priority > LAST_PRIORITY) return [];
    const isFirst = firstOfOurs < 0 ? rule.priority < GENERATIONS[0].gate : index < firstOfOurs;
    return { family, rule, isFirst };
  });
}

function selectedBy({ family, rule }: Candidate): Between {
  const range = (address = 'all', length?: number): Selector[] => [
    address === 'all' || address === '0' || 'not' in rule
      ? anyAddress(family)
      : prefixSelector(address, length),
  ];
  return { from: range(rule.src, rule.srclen), to: range(rule.dst, rule.dstlen) };
}

/** Gives the destinations that a rule's table leads to another device than ours. */
async function readRoutes(
  candidates: readonly { rule: Rule; takes: readonly TunnelTraffic[] }[],
): Promise<(rule: Rule) => Selector[]> {
  if (candidates.length === 0) return () => [];
  const tables = new Map(candidates.map(({ rule }) => [Number(rule.table), [] as KernelRoute[]]));
  const wanted = union(candidates.flatMap(({ takes }) => takes.flatMap(({ to }) => to)));
  await dumpRoutes((message) => {
    const route = parseRoute(
      message,
      (range, table) => tables.has(table) && overlapsAny(wanted, range),
    );
    if (route) tables.get(route.table)?.push(route);
    return true;
  });
  const ours = new Set((await readLinks()).filter(isOurs).map(({ ifindex }) => ifindex));
  const passes = ({ isThrow, hops }: KernelRoute): boolean =>
    isThrow || [...hops.values()].some((device) => ours.has(device));
  return ({ table, suppress_prefixlen: suppressed = -1 }) => {
    const routes = (tables.get(Number(table)) ?? []).filter(
      ({ range }) => (prefixLengthOf(range) ?? 0) > suppressed,
    );
    const rangesOf = (list: readonly KernelRoute[]): Selector[] => list.map(({ range }) => range);
    return difference(
      rangesOf(routes.filter((one) => !passes(one))),
      rangesOf(routes.filter(passes)),
    );
  };
}

/** Much as `ip rule` prints it. */
function describe(rule: Rule): string {
  const slashed = (value?: string, suffix?: string | number): string =>
    suffix === undefined ? `${value}` : `${value}/${suffix}`;
  return [
    `${rule.priority}:`,
    'not' in rule && 'not',
    `from ${slashed(rule.src, rule.srclen)}`,
    rule.dst && `to ${slashed(rule.dst, rule.dstlen)}`,
    rule.fwmark && `fwmark ${slashed(rule.fwmark, rule.fwmask)}`,
    rule.iif && `iif ${rule.iif}`,
    rule.table && `lookup ${rule.table}`,
  ]
    .filter(Boolean)
    .join(' ');
}
