// Finds the entries of the key files that could be a packet's SA.
import type { Pattern, SaEntry } from '../../../config/sa-files/entry.js';
import { exactAddress } from '../../../config/sa-files/values.js';
import { destinationAddress } from '../../../ipsec/ip/header.js';
import { NAT_T_PORT, Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import { protectionOf } from '../../../ipsec/sad/sa.js';
import type { SaName } from './report.js';

const MAX_CANDIDATES = 256;
const NONE: readonly SaEntry[] = [];

export class KeyIndex {
  readonly #bySpi = new Map<number, SaEntry[]>();
  readonly #anySpi: SaEntry[] = [];
  readonly #udpPorts = new Set([NAT_T_PORT]);
  readonly #destinations = new Set<string | undefined>();
  readonly #udpDestinations = new Set<string | undefined>();
  readonly #ipcompTunnels = new Set<string>();

  constructor(entries: readonly SaEntry[]) {
    for (const entry of entries) {
      const { params, udp } = entry;
      const sameSpi = this.#bySpi.get(params.spi | 0);
      if (entry.spiPattern) this.#anySpi.push(entry);
      else if (sameSpi) sameSpi.push(entry);
      else this.#bySpi.set(params.spi | 0, [entry]);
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
    const sameSpi = this.#bySpi.get(packet.spi) ?? NONE;
    if (sameSpi.length + this.#anySpi.length === 0) return NONE;
    const matching = [...sameSpi, ...this.#anySpi]
      .filter((entry) => entry.params.protocol === protocol && matches(entry, packet))
      .sort((a, b) => rank(b, packet) - rank(a, packet))
      .slice(0, MAX_CANDIDATES);
    const verifying = matching.filter(verifies);
    const others = matching.filter(
      (entry) => !verifies(entry) && !verifying.some((better) => supersedes(better, entry)),
    );
    return [...verifying, ...others];
  }

  hasSpi(spi: number, protocol: SaName['protocol']): boolean {
    return this.#bySpi.get(spi)?.some(({ params }) => params.protocol === protocol) ?? false;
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

function matches(entry: SaEntry, packet: Packet): boolean {
  const { family = packet.family, spiPattern, bindsSource } = entry;
  return (
    family === packet.family &&
    (spiPattern === undefined || matchesSpi(spiPattern, packet.spi)) &&
    matchesAddress(entry.destination, packet, 'destination') &&
    (!bindsSource || matchesAddress(entry.source, packet, 'source'))
  );
}

function rank(entry: SaEntry, packet: Packet): number {
  const fromSource = entry.source !== undefined && matchesAddress(entry.source, packet, 'source');
  return (entry.spiPattern ? 0 : 4) + (entry.destination ? 2 : 0) + (fromSource ? 1 : 0);
}

function matchesSpi({ bytes, mask }: Pattern, spi: number): boolean {
  return bytes.every((byte, i) => ((byte ^ (spi >> (24 - 8 * i))) & mask[i]) === 0);
}

function matchesAddress(
  pattern: Pattern | undefined,
  { bytes, start, family }: Packet,
  end: 'source' | 'destination',
): boolean {
  if (pattern === undefined) return true;
  const length = family === 4 ? 4 : 16;
  const at = start + (family === 4 ? 12 : 8) + (end === 'source' ? 0 : length);
  return (
    pattern.bytes.length === length &&
    pattern.bytes.every((byte, i) => ((byte ^ bytes[at + i]) & pattern.mask[i]) === 0)
  );
}
