// The way out: a gateway's whole engine, with one policy for each bundle of the key files.
import { ConfigError, formatDiagnostic, Report } from '../../../config/diagnostic.js';
import type { SaEntry } from '../../../config/sa-files/entry.js';
import type { EngineContextOptions } from '../../../ipsec/datapath/pipeline.js';
import { Engine } from '../../../ipsec/engine.js';
import { writePayloadChecksum } from '../../../ipsec/ip/checksum.js';
import { parseIp } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Policy } from '../../../ipsec/keying.js';
import type { Packet, PacketPool } from '../../../ipsec/packet.js';
import type { Child } from '../../../ipsec/sad/child.js';
import type { Sa } from '../../../ipsec/sad/sa.js';
import { bundlesOf } from './bundles.js';
import type { Bundle } from './bundles.js';
import type { ReplayDirection, SaFindings } from './direction.js';
import { algorithmOf, Tally } from './outcome.js';
import type { Outcome } from './outcome.js';
import type { ReplayVerdict } from './report.js';

/** A file has no MTU, so only IP's own limit applies. */
const PATH_MTU = 0xffff;

export class Protector implements ReplayDirection {
  readonly #engine: Engine;
  readonly #pool: PacketPool;
  readonly #outcomes: readonly Outcome[];
  readonly #report = new Report();
  readonly #policies: Policy[] = [];
  readonly #tallies = new Map<Sa, Tally>();

  constructor(
    entries: readonly SaEntry[],
    options: EngineContextOptions,
    outcomes: readonly Outcome[],
  ) {
    const bundles = bundlesOf(entries, this.#report);
    if (bundles.length === 0) throw new ConfigError(this.#report.warnings);
    this.#pool = options.pool;
    this.#outcomes = outcomes;
    this.#engine = new Engine({
      ...options,
      events: { acquire() {}, expire() {}, peerMoved() {} },
      ports: {
        transmit: (packet) => this.#transmit(packet),
        // Only an ICMP error can come this way, and it has nobody to go to.
        deliver: (packet) => options.pool.release(packet),
      },
    });
    for (const bundle of bundles) this.#install(bundle);
  }

  feed(packet: Packet): void {
    this.#engine.output(packet);
  }

  feedCut(packet: Packet, verdict: ReplayVerdict): void {
    this.#outcomes[packet.tag].verdict = verdict;
    this.#pool.release(packet);
  }

  tick(nowMs: number): void {
    this.#engine.tick(nowMs);
  }

  findings(): SaFindings {
    const used = [...this.#tallies.values()].filter(({ packets }) => packets > 0);
    const warnings = this.#report.warnings.map(formatDiagnostic);
    return { sas: used.map((tally) => tally.summary()), unknown: [], warnings };
  }

  close(): void {
    for (const policy of this.#policies) this.#engine.removePolicy(policy);
  }

  #install({ entries, mode, path, local, remote }: Bundle): void {
    const engine = this.#engine;
    const order = this.#policies.length;
    const policy: Policy = {
      tunnel: `${order}`,
      action: 'protect',
      order,
      interfaceId: 0,
      local,
      remote,
    };
    engine.addPolicy(policy);
    this.#policies.push(policy);
    const outbound = entries.map(({ params }) => params);
    const child = engine.install({
      policy,
      local,
      remote,
      mode,
      path,
      outbound,
      // A child has both directions. This one receives nothing.
      inbound: outbound.map((params) => ({ ...params, spi: order })),
      manual: true,
      esn: entries.some(({ esn }) => esn),
      replayWindow: 0,
      pathMtu: PATH_MTU,
      tfcPadTo: entries[0].tfcPadTo,
    });
    engine.activate(child);
    child.outbound.forEach((sa, i) => this.#resume(sa, entries[i], child));
  }

  /** Goes on from the dumped number, so that the receiver's window takes the packets. */
  #resume(sa: Sa, { params, sent, received }: SaEntry, { path }: Child): void {
    const last = sent?.high || sent?.low ? sent : received;
    sa.sequenceHigh = sa.esn ? (last?.high ?? 0) : 0;
    sa.sequenceLow = last?.low ?? 0;
    const tally = new Tally(params.protocol, params.spi, path.local, path.remote);
    tally.algorithm = algorithmOf(params, sa.esn);
    this.#tallies.set(sa, tally);
  }

  #transmit(packet: Packet): void {
    const outcome = this.#outcomes[packet.tag];
    for (let i = 0; i < packet.saCount && outcome.outputCount === 0; i++) {
      const tally = this.#tallies.get(packet.saAt(i));
      if (tally) outcome.cross(tally, null);
    }
    // No socket will add the checksum, which IPv6 requires (RFC 8200 §8.1).
    if (packet.family === 6 && packet.protocol === Protocol.Udp && parseIp(packet) === 'pass') {
      if (!packet.isFragment) writePayloadChecksum(packet);
    }
    outcome.emit(packet);
  }
}
