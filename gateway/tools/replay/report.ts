// What a replay tells its caller. The command prints the same as JSON.
import { DROP_REASONS } from '../../../ipsec/drops.js';

const OWN_VERDICTS = {
  ok: 'it passed',
  unverified: 'decrypted, but there is no integrity key to check it with',
  fragment: 'a fragment, which counts with the one that completes its packet',
  not_ip: 'not an IP packet',
  not_ipsec: 'not IPsec',
  ike: 'an IKE message',
  keepalive: 'a NAT keepalive',
  unknown_link_type: 'the framing is of a kind that we do not read',
  too_deep: 'it lies inside more tunnels than we look into',
  snap_length: 'cut short by the snap length; capture again with -s 0',
} as const;

export const VERDICT_REASONS = {
  ...DROP_REASONS,
  ...OWN_VERDICTS,
  truncated: 'the packet is too short, or its length does not fit the cipher and ICV of its SA',
  bad_padding: 'the ESP padding is invalid: that is how a wrong key for the cipher shows',
  no_policy: 'no SA selects this packet',
  reassembly_abandoned: 'some of its fragments are missing from the capture, or overlap',
} as const;

export type ReplayVerdict = keyof typeof VERDICT_REASONS;
export type VerdictCounts = Partial<Record<ReplayVerdict, number>>;

export interface SaName {
  readonly protocol: 'esp' | 'ah' | 'ipcomp';
  /** Eight hex digits after `0x`. */
  readonly spi: string;
  readonly source: string;
  readonly destination: string;
}

export interface SaSummary extends SaName {
  /** In the keywords of the configuration, such as `aes128-sha256`. */
  readonly algorithm: string;
  /** The packets that passed. The next three are among them. */
  readonly packets: number;
  readonly unverified: number;
  readonly duplicates: number;
  /** Too far behind the newest to tell whether they are duplicates. */
  readonly late: number;
  readonly dropped: VerdictCounts;
}

export interface UnknownSpi extends SaName {
  readonly packets: number;
  readonly reason: string;
}

export interface ReplayedPacket {
  /** From 1, as Wireshark counts. */
  readonly frame: number;
  readonly verdict: ReplayVerdict;
  readonly reason: string;
  readonly duplicate: boolean;
  /** The SAs that it met, in order. `sequence` is the 32 bits on the wire of a received packet. */
  readonly sas: readonly (SaName & { readonly sequence: number | null })[];
  /** The IP packets that came out: none or one, unless `outbound` had to fragment. */
  readonly output: readonly Uint8Array[];
}

export interface IkePayload {
  /** As RFC 7296 abbreviates it, such as `KE` or `N(COOKIE)`. */
  readonly type: string;
  /** What it says, or nothing. */
  readonly detail: string;
}

export interface IkeMessage {
  readonly frame: number;
  readonly source: string;
  readonly sourcePort: number;
  readonly destination: string;
  readonly destinationPort: number;
  /** Sixteen hex digits each. */
  readonly initiatorSpi: string;
  readonly responderSpi: string;
  readonly exchange: string;
  readonly response: boolean;
  readonly messageId: number;
  /** Those after `SK` were inside it. The fragment that completes a message has them after `SKF`. */
  readonly payloads: readonly IkePayload[];
  /** Why it could not be read, or nothing. */
  readonly note: string;
}

/** What the status of a gateway at `local` would say. */
export interface IkeFailure {
  readonly frame: number;
  readonly local: string;
  readonly remote: string;
  readonly code: string;
  readonly reason: string;
}

export interface IkeReport {
  readonly messages: readonly IkeMessage[];
  readonly failures: readonly IkeFailure[];
}

export interface ReplayReport {
  /** Whether `failures` is empty. */
  readonly ok: boolean;
  readonly failures: readonly string[];
  readonly warnings: readonly string[];
  readonly frames: number;
  /** The packets that came out. */
  readonly packets: number;
  /** How many frames got each verdict. */
  readonly verdicts: VerdictCounts;
  /** In the order in which the capture shows them. */
  readonly sas: readonly SaSummary[];
  readonly unknown: readonly UnknownSpi[];
  /** Only with the option `ike`. */
  readonly ike?: IkeReport;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function describeSa({ protocol, spi, source, destination }: SaName): string {
  return `${protocol} ${spi} ${source} > ${destination}`;
}
