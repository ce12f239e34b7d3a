// `nat`: networks that the peer knows by other addresses than this side does.
import { addressesIn, overlaps } from '../../ipsec/spd/ranges.js';
import { formatSelector } from '../../ipsec/spd/selector.js';
import type { Mapping, Translation } from '../../ipsec/spd/translation.js';
import { MAX_NAT_MAPPINGS } from '../limits.js';
import { subnetsOf } from '../model.js';
import type { TunnelConfig } from '../model.js';
import { NAT } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import { Section } from '../yaml/section.js';
import { itemsOf } from '../yaml/tree.js';

type TunnelSection = Section<typeof TUNNEL>;
type Side = keyof Translation;

const SIDES = ['local', 'remote'] as const;

/** Undefined if it is absent or has a mistake. */
export function readNat(tunnel: TunnelSection): Translation | undefined {
  const list = tunnel.child('nat');
  if (!list) return undefined;
  const items = list.value === '' ? [] : itemsOf(list);
  if (items.length > MAX_NAT_MAPPINGS) {
    const problem = `this lists more than ${MAX_NAT_MAPPINGS} networks`;
    return tunnel.mistake('nat', { problem, fix: 'translate fewer and larger ones' });
  }
  const translation: Record<Side, Mapping[]> = { local: [], remote: [] };
  const areRight = items.map((item) =>
    addMapping(new Section(NAT, { ...item, at: list.at }, tunnel.report), translation),
  );
  return areRight.includes(false) ? undefined : translation;
}

function addMapping(entry: Section<typeof NAT>, translation: Record<Side, Mapping[]>): boolean {
  const refuse = (problem: string, fix: string): false =>
    entry.mistake('as', { problem, fix }) ?? false;
  entry.require('as');
  const sides = SIDES.filter((side) => !entry.lacks(side));
  if (sides.length !== 1) {
    const fix = 'write { local: OURS, as: WHAT THEY SEE } or { remote: THEIRS, as: WHAT WE SEE }';
    return refuse('each entry takes either local or remote', fix);
  }
  const [side] = sides;
  const [real, alias] = [entry.get(side), entry.get('as')];
  if (!real || !alias) return false;
  if (real.family !== alias.family || addressesIn(real) !== addressesIn(alias)) {
    const problem = `${formatSelector(real)} and ${formatSelector(alias)} differ in size or family`;
    return refuse(problem, 'give both one prefix length, or use snat for many hosts behind one');
  }
  const mapping = side === 'local' ? { here: real, there: alias } : { here: alias, there: real };
  for (const view of ['here', 'there'] as const) {
    const earlier = translation[side].find((other) => overlaps(other[view], mapping[view]));
    if (!earlier) continue;
    const names = [mapping, earlier].map((one) => formatSelector(one[view]));
    return refuse(`${names[0]} overlaps ${names[1]} of an earlier entry`, 'name each address once');
  }
  translation[side].push(mapping);
  return true;
}

/** The subnet lists are what the peer sees, and it is easy to write this side's addresses there. */
export function checkNat(tunnel: TunnelSection, config: TunnelConfig): void {
  if (!config.nat) return;
  for (const side of SIDES) {
    const listed = subnetsOf(config).flatMap((child) => child[`${side}Subnets`] ?? []);
    for (const { there } of config.nat[side]) {
      if (listed.some((subnet) => overlaps(subnet, there))) continue;
      tunnel.mistake('nat', {
        problem: `the peer sees ${formatSelector(there)}, which is not in ${side}_subnets`,
        fix: 'add it there: the subnet lists are always what the peer sees',
      });
    }
  }
}
