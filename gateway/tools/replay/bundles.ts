// Groups the entries of key files into the bundles that can send.
import type { Report } from '../../../config/diagnostic.js';
import type { SaEntry } from '../../../config/sa-files/entry.js';
import { exactAddress } from '../../../config/sa-files/values.js';
import { familyOf } from '../../../ipsec/ip/address.js';
import type { Mode, Path } from '../../../ipsec/keying.js';
import { EVERYWHERE } from '../../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { verifies } from './key-index.js';

export interface Bundle {
  /** Innermost first. */
  readonly entries: readonly SaEntry[];
  readonly mode: Mode;
  readonly path: Path;
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
}

const NESTING = ['ipcomp', 'esp', 'ah'] as const;
const LEFT_OUT = 'so it cannot send';

/** In the order of the files, but those that take any traffic last. */
export function bundlesOf(entries: readonly SaEntry[], report: Report): Bundle[] {
  const groups = new Map<string, { path: Path; members: SaEntry[] }>();
  for (const entry of entries) {
    const [local, remote] = [entry.source, entry.destination].map(exactAddress);
    if (!local || !remote || familyOf(local) !== familyOf(remote) || entry.spiPattern) {
      const problem = `this SA does not name one source, destination and SPI, ${LEFT_OUT}`;
      report.warn(entry.place, { problem, fix: 'name them (in a configuration, add "local")' });
      continue;
    }
    const key = `${local} ${remote} ${entry.bundle}`;
    const group = groups.get(key) ?? { path: { local, remote }, members: [] };
    groups.set(key, group);
    group.members.push(entry);
  }
  const bundles = [...groups.values()].flatMap(({ path, members }) =>
    bundleOf(path, members, report),
  );
  const takesAll = ({ local, remote }: Bundle): number =>
    +(local === EVERYWHERE && remote === local);
  return bundles.sort((a, b) => takesAll(a) - takesAll(b));
}

/** Of two SAs of one protocol, as after a rekey, the first is taken. Linux lists the newest first. */
function bundleOf(ends: Path, members: readonly SaEntry[], report: Report): Bundle[] {
  const entries = NESTING.flatMap(
    (protocol) => members.find(({ params }) => params.protocol === protocol) ?? [],
  );
  if (!entries.some(verifies) || entries.some((entry) => entry.uncheckedIcvBytes)) {
    const problem = `this SA has no integrity key, ${LEFT_OUT}`;
    report.warn(members[0].place, { problem, fix: 'give keys in a format that has one' });
    return [];
  }
  const { params, udp } = entries[entries.length - 1];
  const encapsulated = entries.find((entry) => entry.udp);
  // RFC 3948 puts UDP around ESP alone.
  if (encapsulated && params.protocol === 'ah') {
    const problem = `this SA has UDP encapsulation together with AH, ${LEFT_OUT}`;
    report.warn(encapsulated.place, { problem, fix: 'remove its "encap", or use ESP alone' });
    return [];
  }
  const [{ mode = 'tunnel', from, to }] = entries;
  const ports = udp && { localPort: udp.sourcePort, remotePort: udp.destinationPort };
  const traffic = (address: string, selectors = EVERYWHERE): readonly Selector[] => {
    if (mode === 'tunnel') return selectors;
    const { protocol, firstPort, lastPort } = selectors[0];
    return [{ ...prefixSelector(address), protocol, firstPort, lastPort }];
  };
  const path = { ...ends, udp: ports };
  return [
    { entries, mode, path, local: traffic(ends.local, from), remote: traffic(ends.remote, to) },
  ];
}
