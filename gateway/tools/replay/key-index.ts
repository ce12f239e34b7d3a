// Finds the entries of the key files that could be a packet's SA.
import type { Pattern, SaEntry } from '../../../config/sa-files/entry.js';
import { exactAddress } from '../../../config/sa-files/values.js';
import { addressLength, destinationAddress, sourceOffset } from '../../../ipsec/ip/header.js';
import { NAT_T_PORT, Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import { protectionOf } from '../../../ipsec/sad/sa.js';
import { Failure } from '../../failure.js';
import type { SaName } from './report.js';

const MAX_CANDIDATES = 256;
const MAX_MASKS = 256;
const NONE: readonly SaEntry[] = [];

/** The entries of one SPI whose addresses have the same wildcards, by the bits that are left. */
interface Table {
  readonly destination?: Pattern;
  readonly source?: Pattern;
  readonly entries: Map<string, SaEntry[]>;
}

export class KeyIndex {
  readonly #bySpi = new Map<number, Map<string, Table>>();
  readonly #namedSpis = new Set<string>();
  readonly #anySpi: SaEntry[] = [];
  readonly #udpPorts = new Set([NAT_T_PORT]);
  readonly #destinations = new Set<string | undefined>();
  readonly #udpDestinations = new Set<string | undefined>();
  readonly #ipcompTunnels = new Set<string>();

  constructor(entries: readonly SaEntry[]) {
    for (const entry of entries) {
      const { params, udp } = entry;
      if (entry.spiPattern) this.#anySpi.push(entry);
      else {
        this.#file(entry, entry.source);
        if (entry.source && !entry.bindsSource) this.#file(entry, undefined);
        this.#namedSpis.add(`${params.protocol} ${params.spi | 0}`);
      }
      const destination = exactAddress(entry.destination);
      this.#destinations.add(destination);
      if (udp) this.#udpDestinations.add(destination);
      if (udp) this.#udpPorts.add(udp.sourcePort).add(udp.destinationPort);
      if (params.protocol === 'ipcomp' && entry.mode === 'tunnel') {
        this.#ipcompTunnels.add(endsOf(entry));
      }
    }
  }

  /** The likeliest first. A key that cannot verify never stands in for one that can. */
  candidates(packet: Packet, protocol: SaName['protocol']): readonly SaEntry[] {
    const tables = this.#bySpi.get(packet.spi);
    if (tables === undefined && this.#anySpi.length === 0) return NONE;
    const [source, destination] = [addressOf(packet, 'source'), addressOf(packet, 'destination')];
    const sameSpi = [...(tables?.values() ?? [])].flatMap(
      (table) => table.entries.get(keyIn(table, protocol, destination, source)) ?? NONE,
    );
    const ranks = new Map<SaEntry, number>();
    for (const entry of [...sameSpi, ...this.#anySpi]) {
      if (entry.params.protocol === protocol && matches(entry, packet, destination, source)) {
        ranks.set(entry, rank(entry, source));
      }
    }
    const matching = [...ranks]
      .sort((a, b) => b[1] - a[1])
      .slice(0, MAX_CANDIDATES)
      .map(([entry]) => entry);
    const verifying = matching.filter(verifies);
    const others = matching.filter(
      (entry) => !verifies(entry) && !verifying.some((better) => supersedes(better, entry)),
    );
    return verifying.concat(others);
  }

  hasSpi(spi: number, protocol: SaName['protocol']): boolean {
    return this.#namedSpis.has(`${protocol} ${spi}`);
  }

  isEspPort(port: number): boolean {
    return this.#udpPorts.has(port);
  }

  /** Whether a fragment that shows no SPI goes where one of our SAs ends. */
  expects(fragment: Packet): boolean {
    const destination = destinationAddress(fragment);
    if (fragment.protocol === Protocol.Udp) return this.#udpDestinations.has(destination);
    return this.#destinations.has(destination) || this.#destinations.has(undefined);
  }

  /** Linux gives a tunnel's mode to its IPComp SA alone, which small packets skip (RFC 3173 §2.2). */
  endsTunnel(entry: SaEntry): boolean {
    return entry.mode !== 'transport' || this.#ipcompTunnels.has(endsOf(entry));
  }

  #file(entry: SaEntry, source: Pattern | undefined): void {
    const { params, destination } = entry;
    const tables = this.#bySpi.get(params.spi | 0) ?? new Map<string, Table>();
    const masks = `${destination?.mask.join()} ${source?.mask.join()}`;
    const table = tables.get(masks) ?? {
      destination,
      source,
      entries: new Map<string, SaEntry[]>(),
    };
    this.#bySpi.set(params.spi | 0, tables.set(masks, table));
    if (tables.size > MAX_MASKS) {
      throw new Failure(
        `the keys of one SPI have more than ${MAX_MASKS} forms of address wildcard`,
      );
    }
    const key = keyIn(table, params.protocol, destination?.bytes, source?.bytes);
    const entries = table.entries.get(key) ?? [];
    if (entries.length < MAX_CANDIDATES) entries.push(entry);
    table.entries.set(key, entries);
  }
}

export function verifies({ params }: SaEntry): boolean {
  return protectionOf(params) !== 'none';
}

function supersedes(verifying: SaEntry, { params }: SaEntry): boolean {
  const better = verifying.params;
  if (better.protocol !== 'esp' || params.protocol !== 'esp') return false;
  return verifying.spiPattern === undefined || Buffer.compare(better.key, params.key) === 0;
}

function endsOf({ source, destination }: SaEntry): string {
  return `${exactAddress(source)} ${exactAddress(destination)}`;
}

function keyIn(
  table: Table,
  protocol: string,
  destination?: Uint8Array,
  source?: Uint8Array,
): string {
  const masked = (pattern?: Pattern, address?: Uint8Array): string =>
    pattern?.mask.map((bits, i) => bits & (address?.[i] ?? 0)).join() ?? '';
  return `${protocol} ${masked(table.destination, destination)} ${masked(table.source, source)}`;
}

function matches(
  entry: SaEntry,
  packet: Packet,
  destination: Uint8Array,
  source: Uint8Array,
): boolean {
  const { family = packet.family, spiPattern, bindsSource } = entry;
  return (
    family === packet.family &&
    (spiPattern === undefined || matchesSpi(spiPattern, packet.spi)) &&
    matchesAddress(entry.destination, destination) &&
    (!bindsSource || matchesAddress(entry.source, source))
  );
}

function rank(entry: SaEntry, source: Uint8Array): number {
  const fromSource = entry.source !== undefined && matchesAddress(entry.source, source);
  return (entry.spiPattern ? 0 : 4) + (entry.destination ? 2 : 0) + (fromSource ? 1 : 0);
}

function matchesSpi({ bytes, mask }: Pattern, spi: number): boolean {
  return bytes.every((byte, i) => ((byte ^ (spi >> (24 - 8 * i))) & mask[i]) === 0);
}

function matchesAddress(pattern: Pattern | undefined, address: Uint8Array): boolean {
  if (pattern === undefined) return true;
  const { bytes, mask } = pattern;
  if (bytes.length !== address.length) return false;
  for (let i = 0; i < bytes.length; i++) if ((bytes[i] ^ address[i]) & mask[i]) return false;
  return true;
}

function addressOf({ bytes, start, family }: Packet, end: 'source' | 'destination'): Uint8Array {
  const length = addressLength(family);
  const at = start + sourceOffset(family) + (end === 'source' ? 0 : length);
  return bytes.subarray(at, at + length);
}
