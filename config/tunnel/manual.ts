// A tunnel with manual keys: one bundle of SAs in each direction, fixed by the file.
import { createHash } from 'node:crypto';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import { describePlace, Refusal } from '../diagnostic.js';
import type { Place } from '../diagnostic.js';
import type { ManualTunnelConfig, TunnelBasics } from '../model.js';
import { MANUAL, SA } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';
import { DEFAULT_REPLAY_WINDOW, onlyChild, readTraffic, refuseAhConflicts } from './child.js';
import {
  chooseAlgorithms,
  defaultAlgorithms,
  formatAlgorithms,
  isCounterMode,
} from './manual-algorithms.js';
import type { Algorithms } from './manual-algorithms.js';
import { readDirection } from './manual-sa.js';
import type { BundleAlgorithms, PlacedSa, SaSection } from './manual-sa.js';
import { weaknesses } from './proposal.js';

type TunnelSection = Section<typeof TUNNEL>;

/** Reads the keys of each tunnel, and remembers what no other may use. */
export class ManualReader {
  private readonly claims = new Map<string, Place>();

  constructor(private readonly secrets: SecretReader) {}

  read(tunnel: TunnelSection, basics: TunnelBasics): ManualTunnelConfig | undefined {
    const traffic = readTraffic(onlyChild(tunnel), basics);
    const manual = tunnel.section('manual', MANUAL);
    const directions = [manual?.section('out', SA), manual?.section('in', SA)];
    const bundle = this.readBundle(tunnel, directions[0] ?? directions[1]);
    if (!bundle) return undefined;
    const [sending, receiving] = directions.map((one) =>
      one ? readDirection(one, bundle, this.secrets) : [],
    );
    refuseSharedKey(sending, receiving);
    const { esn, replayWindow } = readSequencing(tunnel, bundle);
    if (!hasAddress(tunnel, basics)) return undefined;
    // A disabled tunnel installs no SA, so it clashes with no other.
    if (basics.enabled) {
      this.claimAll(sending, receiving, basics.remote);
      warnOfManualKeys(tunnel, bundle, replayWindow);
    }
    return {
      ...basics,
      ...traffic,
      remoteKind: 'address',
      remoteSubnets: traffic.remoteSubnets ?? [prefixSelector(basics.remote)],
      // Without IKE nothing detects a NAT, so `auto` is raw.
      encap: tunnel.get('encap') === 'udp' ? 'udp' : 'raw',
      replayWindow,
      keying: {
        kind: 'manual',
        esp: bundle.esp && formatAlgorithms(bundle.esp),
        ah: bundle.ah && formatAlgorithms(bundle.ah),
        esn,
        inbound: receiving.map(({ params }) => params),
        outbound: sending.map(({ params }) => params),
      },
    };
  }

  private readBundle(tunnel: TunnelSection, direction?: SaSection): BundleAlgorithms | undefined {
    const ipcomp = tunnel.get('ipcomp') ?? false;
    if (tunnel.lacks('esp') && tunnel.lacks('ah')) {
      const key = direction?.child('key');
      return { ipcomp, esp: defaultAlgorithms(key && this.secrets.readKey(key)) };
    }
    const [esp, ah] = [namedAlgorithms(tunnel, 'esp'), namedAlgorithms(tunnel, 'ah')];
    if (ah) refuseAhConflicts(tunnel, !tunnel.lacks('esp'));
    const isWhole = (esp || tunnel.lacks('esp')) && (ah || tunnel.lacks('ah'));
    return isWhole ? { ipcomp, esp, ah } : undefined;
  }

  private claimAll(sending: PlacedSa[], receiving: PlacedSa[], remote: string): void {
    for (const sa of receiving) this.claimSpi(sa, 'this gateway');
    for (const sa of sending) {
      this.claimSpi(sa, remote);
      this.claimKey(sa);
    }
  }

  /** A receiver finds the SA by its SPI and protocol alone (RFC 4301 §4.1). */
  private claimSpi({ section, params: { protocol, spi } }: PlacedSa, receiver: string): void {
    if (protocol === 'ipcomp') return;
    const earlier = this.claim(`${protocol} ${spi} at ${receiver}`, section.place('spi'));
    if (!earlier) return;
    section.mistake('spi', {
      problem: `${receiver} already receives SPI 0x${spi.toString(16)}, by ${describePlace(earlier)}`,
      fix: 'choose another SPI, at both ends',
    });
  }

  private claimKey({ section, params }: PlacedSa): void {
    if (params.protocol !== 'esp' || !isCounterMode(params.cipher)) return;
    const earlier = this.claim(
      createHash('sha256').update(params.key).digest('hex'),
      section.place('key'),
    );
    if (!earlier) return;
    section.warn('key', {
      problem: `this key is also ${describePlace(earlier)}, which risks a repeated IV`,
      fix: 'give each tunnel keys of its own',
    });
  }

  /** Returns who was there first. */
  private claim(what: string, place: Place): Place | undefined {
    const earlier = this.claims.get(what);
    if (!earlier) this.claims.set(what, place);
    return earlier;
  }
}

function hasAddress(tunnel: TunnelSection, { remote, remoteKind }: TunnelBasics): boolean {
  if (remote && remoteKind !== 'address') {
    const problem = 'a host name or "any" needs IKE';
    tunnel.mistake('remote', { problem, fix: "with manual keys, give the peer's IP address" });
  }
  return remoteKind === 'address';
}

function namedAlgorithms(tunnel: TunnelSection, protocol: 'esp' | 'ah'): Algorithms | undefined {
  const proposals = tunnel.get(protocol);
  const algorithms = proposals && chooseAlgorithms(protocol, proposals);
  return algorithms instanceof Refusal ? tunnel.mistake(protocol, algorithms) : algorithms;
}

/** The receiver works out the high half of an ESN from its window (RFC 4303 §A2). */
function readSequencing(
  tunnel: TunnelSection,
  { esp, ah }: BundleAlgorithms,
): { esn: boolean; replayWindow: number } {
  if (esp && ah && esp.esn !== ah.esn) {
    tunnel.mistake('ah', {
      problem: 'esp and ah must agree on ESN',
      fix: 'add -esn to both or to neither',
    });
  }
  const esn = (esp ?? ah)?.esn ?? false;
  const replayWindow = tunnel.get('replay_window') ?? (esn ? DEFAULT_REPLAY_WINDOW : 0);
  if (esn && replayWindow === 0) {
    tunnel.mistake('replay_window', {
      problem: 'esn needs a replay window',
      fix: 'remove this, or -esn',
    });
  }
  return { esn, replayWindow };
}

/** Two senders cannot keep their IVs apart, and one repeat breaks the key (RFC 4106 §10). */
function refuseSharedKey(sending: PlacedSa[], receiving: PlacedSa[]): void {
  const outbound = sending.map(({ params }) => params).find((sa) => sa.protocol === 'esp');
  if (!outbound || !isCounterMode(outbound.cipher)) return;
  for (const { section, params } of receiving) {
    if (params.protocol !== 'esp' || Buffer.compare(params.key, outbound.key) !== 0) continue;
    section.mistake('key', {
      problem: `both directions have the same key, which is unsafe with ${params.cipher.keyword}`,
      fix: `generate another with: openssl rand -hex ${params.key.length}`,
    });
  }
}

function warnOfManualKeys(
  tunnel: TunnelSection,
  bundle: BundleAlgorithms,
  replayWindow: number,
): void {
  const cipher = bundle.esp?.cipher;
  if (isCounterMode(cipher)) {
    tunnel.warn('esp', {
      problem: `${cipher.keyword} is a counter mode, which RFC 8221 forbids with manual keys since a repeated IV would break it`,
      fix: 'prefer aes128-sha256 or aes256-sha256',
    });
  }
  for (const protocol of ['esp', 'ah'] as const) {
    for (const advice of weaknesses(bundle[protocol]?.named ?? [])) tunnel.warn(protocol, advice);
  }
  if (replayWindow === 0) {
    tunnel.warn('manual', {
      problem: 'manual keys are never renewed, and this tunnel has no replay protection',
      fix: 'change the keys regularly, and set replay_window if both ends always restart together',
    });
  } else {
    tunnel.warn('manual', {
      problem:
        'manual keys are never renewed, and after the peer restarts its packets count as replays',
      fix: 'change the keys regularly, and restart both ends together',
    });
  }
}
