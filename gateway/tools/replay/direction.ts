// What taking protection off and putting it on have in common.
import { randomFillSync } from 'node:crypto';
import { attachDrivers } from '../../../drivers/index.js';
import type { EngineContextOptions } from '../../../ipsec/datapath/pipeline.js';
import { newDropCounters } from '../../../ipsec/drops.js';
import { PacketPool } from '../../../ipsec/packet.js';
import type { Packet } from '../../../ipsec/packet.js';
import { Framework } from '../../../ocf/framework.js';
import type { SaSummary, UnknownSpi } from './report.js';

/** Those that have answered by the time `flush` returns, as far as they can run here. */
const SYNCHRONOUS_DRIVERS = ['ipsec-mb', 'openssl', 'software'];

export interface SaFindings {
  readonly sas: SaSummary[];
  readonly unknown: UnknownSpi[];
  readonly warnings: string[];
}

export interface ReplayDirection {
  /** Takes over a parsed packet, and reports to the outcome that its tag names. */
  feed(packet: Packet): void;
  /** The same for a packet that lacks its end. Its header has been made to fit. */
  feedCut(packet: Packet, verdict: 'snap_length' | 'truncated'): void;
  /** Sets the time to that of the capture. No packet is in flight. */
  tick(nowMs: number): void;
  /** `isCutOff` says that the capture ended in mid-frame. */
  findings(isCutOff: boolean): SaFindings;
  /** Wipes the keys. */
  close(): void;
}

/** Room for `packets` packets of any size. Slots that stay untouched cost no memory. */
export function newContextOptions(packets: number): EngineContextOptions {
  const framework = new Framework();
  attachDrivers(framework, SYNCHRONOUS_DRIVERS);
  const pool = new PacketPool({ packets, largePackets: packets, shared: false });
  return { framework, pool, drops: newDropCounters(), fillRandom: randomFillSync };
}
