// Where policies overlap, the kernel takes the one with the best priority, and we take the first.
// This puts policies, tunnels and children in the order that gives the same result.
import { ADDRESS_BITS, isAddress, numberToAddress } from '../../ipsec/ip/address.js';
import { FAMILIES } from '../../ipsec/spd/ranges.js';
import { formatSelector, hasPorts, intersect } from '../../ipsec/spd/selector.js';
import { prefixSelector, selectorPairs } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import type { Place } from '../diagnostic.js';
import { parseSubnet } from '../values/addresses.js';
import type { Findings } from './findings.js';
import type { Dialect, ImportedPolicy, Keys } from './model.js';
import type { ImportedTunnel } from './tunnels.js';

/** A child or a policy. */
interface Entry {
  readonly place: Place;
  readonly owner: ImportedTunnel | ImportedPolicy;
  readonly action: string;
  readonly priority?: number;
  /** It has no policy in the kernel until the peer or an operator brings it up. */
  readonly waits?: boolean;
  /** Each device has an SPD of its own. */
  readonly device?: string;
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
}

interface Overlap {
  readonly winner: Entry;
  readonly loser: Entry;
  readonly remote: Selector;
}

const MAX_COMPARISONS = 5_000_000;
const PORT_BITS = 16;
/** Where each kind starts in strongSwan's kernel_netlink_ipsec.c. */
const BASES: Record<string, number> = { bypass: 200_000, protect: 399_999, discard: 599_999 };

/** As each daemon works it out for a pair of selectors. The lowest wins. */
const PRIORITIES: Record<Dialect, (local: Selector, remote: Selector, action: string) => number> = {
  strongswan: (local, remote, action) =>
    BASES[action] -
    (prefixLength(local) + prefixLength(remote)) * 512 -
    (local.protocol || remote.protocol ? 256 : 0) -
    (portBits(local) + portBits(remote)) * 4,
  libreswan: (local, remote) =>
    (1 << 20) |
    ((Number(!hasPorts(local)) + Number(!hasPorts(remote))) << 18) |
    (Number(!local.protocol && !remote.protocol) << 17) |
    ((128 - prefixLength(local)) << 9) |
    ((128 - prefixLength(remote)) << 1),
};

/** Moves only what must move, and names what no order can express. */
export function inOrderOfPriority(
  tunnels: readonly ImportedTunnel[],
  policies: readonly ImportedPolicy[],
  dialect: Dialect,
  findings: Findings,
): { tunnels: ImportedTunnel[]; policies: ImportedPolicy[] } {
  const entries = new Map([...policies.map(policyEntry), ...tunnels.flatMap(childEntries)]);
  const overlaps = findOverlaps([...entries.values()], dialect, findings);
  const winners = new Map<unknown, Set<unknown>>();
  const sources = new Map([...entries].map(([source, entry]) => [entry, source]));
  for (const { winner, loser } of overlaps) {
    const [first, second] =
      winner.owner === loser.owner
        ? [sources.get(winner), sources.get(loser)]
        : [winner.owner, loser.owner];
    winners.set(second, (winners.get(second) ?? new Set()).add(first));
  }
  const sorted = {
    policies: winnersFirst(policies, winners),
    tunnels: winnersFirst(tunnels, winners).map((tunnel) => ({
      ...tunnel,
      children: winnersFirst(tunnel.children, winners),
    })),
  };
  const order = [...sorted.policies, ...sorted.tunnels.flatMap(({ children }) => children)];
  const positions = new Map(order.map((source, index) => [entries.get(source), index]));
  const named = new Set<Entry>();
  for (const { winner, loser, remote } of overlaps) {
    if (Number(positions.get(winner)) < Number(positions.get(loser)) || named.has(winner)) continue;
    named.add(winner);
    const isPolicy = loser.action !== 'protect';
    const problem = `traffic with ${formatSelector(remote)} belongs here by its priority, but ${loser.place.at} takes it, as ${isPolicy ? 'policies come before all tunnels' : 'no order of the tunnels suits all their subnets'}`;
    findings.lose(winner.place, problem, `take that traffic out of ${loser.place.at}`);
  }
  return sorted;
}

function policyEntry(policy: ImportedPolicy): [object, Entry] {
  const { place, keys, priority } = policy;
  const [local, remote] = [keys.local, keys.remote].map(selectorsOf);
  return [policy, { place, owner: policy, action: keys.action as string, priority, local, remote }];
}

function childEntries(tunnel: ImportedTunnel, index: number): [object, Entry][] {
  const device = (tunnel.keys.interface as Keys | undefined)?.name as string | undefined;
  return tunnel.children.map((child) => {
    const { place, priority, keys } = child;
    const side = (subnets: unknown, end: unknown, standIn: number): Selector[] =>
      subnets ? selectorsOf(subnets) : ownAddress(end, standIn);
    const local = side(keys.local_subnets, tunnel.keys.local, 0);
    const remote = side(keys.remote_subnets, tunnel.keys.remote, index);
    const waits = keys.start === 'wait';
    return [
      child,
      { place, owner: tunnel, action: 'protect', priority, waits, device, local, remote },
    ];
  });
}

/** One that is not known yet gets a stand-in, which only the likes of 0.0.0.0/0 cover. */
function ownAddress(end: unknown, standIn: number): Selector[] {
  if (typeof end === 'string' && isAddress(end)) return [prefixSelector(end)];
  return FAMILIES.map((family) => prefixSelector(numberToAddress(family, BigInt(standIn))));
}

function selectorsOf(subnets: unknown): Selector[] {
  const parsed = (subnets as string[]).map(parseSubnet);
  return parsed.filter((one): one is Selector => !(one instanceof Refusal));
}

/** Sweeps over the remote subnets in address order, as few of those overlap. */
function findOverlaps(entries: readonly Entry[], dialect: Dialect, findings: Findings): Overlap[] {
  const spans = entries.flatMap((entry) => entry.remote.map((remote) => ({ entry, remote })));
  spans.sort(({ remote: a }, { remote: b }) => a.family - b.family || Number(a.first - b.first));
  const overlaps: Overlap[] = [];
  let open: typeof spans = [];
  let comparisons = 0;
  for (const span of spans) {
    const { family, first } = span.remote;
    open = open.filter(({ remote }) => remote.family === family && remote.last >= first);
    for (const other of open) {
      comparisons += span.entry.local.length * other.entry.local.length;
      if (comparisons > MAX_COMPARISONS) {
        const problem = 'too many subnets overlap to be put in order of priority';
        findings.lose(span.entry.place, problem, 'put the tunnels that must win first');
        return overlaps;
      }
      overlaps.push(...compare(span, other, dialect));
    }
    open.push(span);
  }
  return overlaps;
}

/** At most two: each may win some of the traffic that they share. */
function compare(
  a: { entry: Entry; remote: Selector },
  b: { entry: Entry; remote: Selector },
  dialect: Dialect,
): Overlap[] {
  if (a.entry === b.entry || a.entry.device !== b.entry.device) return [];
  const remote = intersect(a.remote, b.remote);
  if (!remote) return [];
  const priority = ({ entry, remote }: typeof a, local: Selector): number =>
    entry.priority ?? PRIORITIES[dialect](local, remote, entry.action);
  // Of two equals, one that only waits is the standby.
  const ifEqual =
    a.entry.owner === b.entry.owner ? 0 : Number(!!a.entry.waits) - Number(!!b.entry.waits);
  const signs = new Set<number>();
  for (const one of a.entry.local) {
    for (const other of b.entry.local) {
      const local = intersect(one, other);
      if (!local || selectorPairs([local], [remote]).length === 0) continue;
      signs.add(Math.sign(priority(a, one) - priority(b, other)) || ifEqual);
    }
  }
  return [
    ...(signs.has(-1) ? [{ winner: a.entry, loser: b.entry, remote }] : []),
    ...(signs.has(1) ? [{ winner: b.entry, loser: a.entry, remote }] : []),
  ];
}

/** A topological sort, depth first, that passes over whatever would close a loop. */
function winnersFirst<Item>(
  items: readonly Item[],
  winners: ReadonlyMap<unknown, ReadonlySet<unknown>>,
): Item[] {
  const unseen = new Set<unknown>(items);
  const sorted: Item[] = [];
  const path: [item: Item | undefined, rest: Iterator<unknown>][] = [[undefined, items.values()]];
  while (path.length > 0) {
    const [item, rest] = path[path.length - 1];
    const next = rest.next();
    if (next.done) {
      path.pop();
      if (item) sorted.push(item);
    } else if (unseen.delete(next.value)) {
      path.push([next.value as Item, (winners.get(next.value) ?? []).values()]);
    }
  }
  return sorted;
}

/** The kernel is given the smallest prefix that covers a range. */
function prefixLength({ family, first, last }: Selector): number {
  return ADDRESS_BITS[family] - (first === last ? 0 : (first ^ last).toString(2).length);
}

function portBits({ firstPort, lastPort }: Selector): number {
  return PORT_BITS - (32 - Math.clz32(firstPort ^ lastPort));
}
