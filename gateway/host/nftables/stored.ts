// Reads what the guards that stand on the host remember, in either of their formats.
import { canonicalAddress, numberToAddress } from '../../../ipsec/ip/address.js';
import { formatSelector } from '../../../ipsec/spd/selector.js';
import { listGuards, listLabels } from '../apply.js';
import { groupBy, listFlows, pairsOf } from '../flows.js';
import { guardTable } from '../plan.js';
import { listNftSet, nft } from '../programs.js';
import { HostError } from '../setup.js';
import type { DeviceRange, HostSetup, KnownPeer } from '../setup.js';
import { readPeerSets, storedPeer, UNKNOWN_OWNER } from './learned-peers.js';
import { readLearnedPrefixes } from './learned-prefixes.js';
import { readRecordSet } from './records.js';

export interface Stored {
  readonly leakGuard: readonly DeviceRange[];
  readonly peers: readonly KnownPeer[];
}

/** The first address of a local network, or none for any, and a single remote address. */
type Pair = readonly [local: string | undefined, remote: string];

const SINGLE_ADDRESS_MASK = /^(255\.255\.255\.255|ffff(:ffff){7})$/;

export async function readStored(setup: HostSetup): Promise<Stored> {
  const generations = await listGuards();
  if (generations.length === 0) return { leakGuard: [], peers: [] };
  const labels = await listLabels();
  const tables = generations.map(guardTable);
  const peers = await Promise.all(
    tables.map((table) => (labels.has(table) ? readPeerSets(table) : inferPeers(table, setup))),
  );
  return { leakGuard: await readLearnedPrefixes(tables), peers: peers.flat() };
}

export async function readRecords(): Promise<string[]> {
  const tables = (await listGuards()).sort((a, b) => a - b).map(guardTable);
  return (await Promise.all(tables.map(readRecordSet))).flat();
}

/**
 * Format 1 has no label and no sets of peers. There, a learned address is a single one that the
 * rules protect and the configuration does not account for.
 */
async function inferPeers(table: string, setup: HostSetup): Promise<KnownPeer[]> {
  if (!setup.policies.some(({ toPeer }) => toPeer?.isLearned)) return [];
  const configured = groupBy(configuredPairs(setup), idOf);
  return [...groupBy(await readPairs(table), idOf)]
    .filter(([id, pairs]) => pairs.length > (configured.get(id)?.length ?? 0))
    .map(([, [[, remote]]]) => storedPeer(UNKNOWN_OWNER, remote));
}

function configuredPairs(setup: HostSetup): Pair[] {
  const flows = listFlows(setup, { addresses: [], nameServers: [] })
    .filter(({ action }) => action === 'protect')
    .flatMap((product) =>
      pairsOf({ ...product, remotes: product.remotes.filter(({ first, last }) => first === last) }),
    );
  const distinct = groupBy(flows, ({ local, remote }) =>
    [local, remote].map(formatSelector).join(),
  );
  return [...distinct.values()].map(([{ local, remote }]) => [
    numberToAddress(local.family, local.first),
    numberToAddress(remote.family, remote.first),
  ]);
}

async function readPairs(table: string): Promise<Pair[]> {
  const chain = await nft(`list chain inet ${table} inbound`).catch((error) => {
    // The gateway was killed while it loaded this table.
    if (error instanceof HostError && error.message.includes('No such file')) return '';
    throw error;
  });
  // The networks of route-based tunnels come after the rule that accepts their devices.
  const [policies] = chain.split('iifgroup');
  const pairs: Pair[][] = [];
  for (const rule of policies.split('\n').filter((line) => line.includes('cleartext_in'))) {
    const set = /@(policies_\w+)/.exec(rule)?.[1];
    const remote = /ip6? saddr ([\da-f.:]+) /.exec(rule)?.[1];
    const mask = /saddr & ([\da-f.:]+) /.exec(rule)?.[1];
    if (set === undefined) {
      if (remote) pairs.push([[/ip6? daddr ([\da-f.:]+)/.exec(rule)?.[1], remote]]);
    } else if (mask === undefined || SINGLE_ADDRESS_MASK.test(mask)) {
      pairs.push((await listNftSet<{ concat: Pair }>(table, set)).map(({ concat }) => concat));
    }
  }
  return pairs.flat();
}

function idOf([local, remote]: Pair): string {
  const any = remote.includes(':') ? '::' : '0.0.0.0';
  return [local ?? any, remote].map(canonicalAddress).join();
}
