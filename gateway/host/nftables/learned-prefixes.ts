// The guard carries the prefixes that the leak guard has learned, in sets that no rule uses, so
// that a gateway which starts while a network has no route does not take it for one behind the
// default route.
import { numberToAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { FAMILIES } from '../../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../../ipsec/spd/selector.js';
import { listNftSet } from '../programs.js';
import type { DeviceRange } from '../setup.js';
import type { SetText } from './matches.js';

interface Element {
  readonly concat: readonly [device: string, first: string, last: string];
}

export function learnedPrefixSets(learned: readonly DeviceRange[]): SetText[] {
  return FAMILIES.map((family) => ({
    name: setName(family),
    type: `type ifname . ipv${family}_addr . ipv${family}_addr`,
    elements: learned.filter(({ range }) => range.family === family).map(formatElement),
  })).filter(({ elements }) => elements.length > 0);
}

export async function readLearnedPrefixes(tables: readonly string[]): Promise<DeviceRange[]> {
  const sets = await Promise.all(
    tables.flatMap((table) =>
      FAMILIES.map((family) => listNftSet<Element>(table, setName(family))),
    ),
  );
  return sets.flat().map(({ concat: [device, first, last] }) => ({
    device,
    range: { ...prefixSelector(first), last: prefixSelector(last).last },
  }));
}

function formatElement({ device, range: { family, first, last } }: DeviceRange): string {
  return `"${device}" . ${numberToAddress(family, first)} . ${numberToAddress(family, last)}`;
}

function setName(family: Family): string {
  return `inside_ipv${family}`;
}
