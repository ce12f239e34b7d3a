// What the guard has dropped: its counters, summed over the tables that updates replace, and samples
// of the flows, which the kernel keeps in small sets.
import { canonicalAddress } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { FAMILIES } from '../../../ipsec/spd/ranges.js';
import { readCounters } from '../netlink.js';
import { listNftSet } from '../programs.js';
import { HEADER } from './matches.js';
import type { SetText } from './matches.js';

export const GUARD_REASONS = {
  cleartext_out: 'the guard kept it from leaving in clear',
  cleartext_in: 'the guard kept it out, since it came in clear',
  discarded: 'the guard discarded it, as a policy says',
} as const;

export type GuardReason = keyof typeof GUARD_REASONS;
export type GuardCounters = Record<GuardReason, number>;
export type Cleartext = Exclude<GuardReason, 'discarded'>;

export const GUARD_COUNTERS = Object.keys(GUARD_REASONS) as GuardReason[];

/** A flow of which the guard has dropped a packet in the last minute. */
export interface DroppedFlow {
  readonly reason: Cleartext;
  readonly source: string;
  readonly destination: string;
  readonly protocol: number;
  /** The destination's, for TCP and UDP. */
  readonly port: number | null;
  /** By which it would have left, or by which it came. */
  readonly device: string;
}

const DEVICE_FIELD = { cleartext_out: 'oifname', cleartext_in: 'iifname' } as const;
const CLEARTEXT = Object.keys(DEVICE_FIELD) as Cleartext[];
const SAMPLES_PER_SET = 16;
const SAMPLE_SECONDS = 60;
const SET_PREFIX = 'dropped_';

interface Element {
  readonly elem: {
    readonly val: { concat: [string, string, protocol: number, port: number, device: string] };
  };
}

/** The end of a rule that drops cleartext. */
export function dropAs(reason: Cleartext): string {
  return `counter name ${reason} goto drop_${reason}`;
}

/** The chains that `dropAs` leads to. A full set ends its own rule, so the last one only drops. */
export function planDropChains(): { name: string; sets: SetText[]; rules: string[] }[] {
  const options = `size ${SAMPLES_PER_SET}; flags dynamic, timeout; timeout ${SAMPLE_SECONDS}s`;
  return CLEARTEXT.map((reason) => ({
    name: `drop_${reason}`,
    sets: FAMILIES.map((family) => ({
      name: setName(reason, family),
      type: `type ipv${family}_addr . ipv${family}_addr . inet_proto . inet_service . ifname; ${options}`,
      elements: [],
    })),
    rules: [
      ...FAMILIES.flatMap((family) => {
        const addresses = `${HEADER[family]} saddr . ${HEADER[family]} daddr`;
        const sample = (port: string): string =>
          `update @${setName(reason, family)} { ${addresses} . meta l4proto . ${port} . ${DEVICE_FIELD[reason]} } drop`;
        // Where ports would be, each packet of a ping has another checksum.
        return [`meta l4proto { 6, 17 } ${sample('th dport')}`, sample('th dport & 0')];
      }),
      'drop',
    ],
  }));
}

/** A table's listing without the sets that packets change. */
export function withoutSamples(listing: string): string {
  return listing.replace(new RegExp(`^\\tset ${SET_PREFIX}[^]*?^\\t\\}`, 'gm'), '');
}

export function noGuardDrops(): GuardCounters {
  return { cleartext_out: 0, cleartext_in: 0, discarded: 0 };
}

/** Counts for the tables that this gateway has put up. */
export class GuardDrops {
  readonly totals = noGuardDrops();
  /** What each table had counted at the last look. The newest comes last. */
  readonly #tables = new Map<string, GuardCounters>();
  #counting: Promise<void> = Promise.resolve();
  #samples = { flows: [] as DroppedFlow[], ofCount: 0, atMs: 0 };

  /** After another program has flushed the rules, a new table can have the name of a lost one. */
  follow(table: string): void {
    this.#tables.delete(table);
    this.#tables.set(table, noGuardDrops());
  }

  /** Brings the totals up to date. Call it just before a table goes, too. It starts no program. */
  count(): Promise<void> {
    // Counts that cannot be read now are there the next time, and must not fail an update.
    return (this.#counting = this.#counting.then(() => this.#count()).catch(() => undefined));
  }

  /** They are listed again only if the count has moved, or some may have expired. */
  async samples(): Promise<readonly DroppedFlow[]> {
    const ofCount = this.totals.cleartext_out + this.totals.cleartext_in;
    const [last, atMs] = [this.#samples, performance.now()];
    const mayHaveExpired = last.flows.length > 0 && atMs - last.atMs > 1000;
    const table = [...this.#tables.keys()].at(-1);
    if (table === undefined || (ofCount === last.ofCount && !mayHaveExpired)) return last.flows;
    this.#samples = { flows: await listSamples(table), ofCount, atMs };
    return this.#samples.flows;
  }

  async #count(): Promise<void> {
    for (const [table, seen] of this.#tables) {
      const counters = await readCounters(table);
      if (counters.size === 0) this.#tables.delete(table);
      for (const reason of GUARD_COUNTERS) {
        const count = counters.get(reason) ?? seen[reason];
        // `nft reset counters` sets them back.
        this.totals[reason] += count < seen[reason] ? count : count - seen[reason];
        seen[reason] = count;
      }
    }
  }
}

async function listSamples(table: string): Promise<DroppedFlow[]> {
  const flows: DroppedFlow[] = [];
  for (const reason of CLEARTEXT) {
    const sets = FAMILIES.map((family) => listNftSet<Element>(table, setName(reason, family)));
    for (const { elem } of (await Promise.all(sets)).flat()) {
      const [from, to, protocol, port, device] = elem.val.concat;
      const [source, destination] = [from, to].map(canonicalAddress);
      const hasPort = protocol === Protocol.Tcp || protocol === Protocol.Udp;
      flows.push({ reason, source, destination, protocol, port: hasPort ? port : null, device });
    }
  }
  return flows;
}

function setName(reason: Cleartext, family: number): string {
  return `${SET_PREFIX}${reason}_ipv${family}`;
}
