// espgate/replay: runs a capture through the gateway's packet engine.
import type { Writable } from 'node:stream';
import { formatDiagnostic } from '../../../config/diagnostic.js';
import { readSaFiles } from '../../../config/sa-files/read.js';
import { MAX_REPLAY_WINDOW } from '../../../ipsec/datapath/replay-window.js';
import { Failure } from '../../failure.js';
import { DamagedCapture } from '../pcap/format.js';
import { CaptureReader } from '../pcap/reader.js';
import { CutGzip, fileChunks, unzipped } from '../pcap/source.js';
import { checkNotOverwritten, PcapWriter } from '../pcap/writer.js';
import { inboundFailures, outboundFailures } from './judge.js';
import { Player } from './player.js';

import type { ReplayedPacket, ReplayReport } from './report.js';

export type { ReplayedPacket, ReplayReport };

export interface ReplayOptions {
  /** pcap or pcapng, perhaps gzipped: a path, the bytes, or a stream of them. */
  readonly capture: string | Uint8Array | AsyncIterable<Uint8Array>;
  /** The paths of key files, in any mix of formats. Only `ike` can do without. */
  readonly sa?: string | readonly string[];
  /** Also reads the IKE messages, and says why a negotiation failed. */
  readonly ike?: boolean;
  /** Gets the packets that come out, as pcap of raw IP. A stream is left open. */
  readonly output?: string | Writable;
  /** Protects plain packets, instead of the reverse. */
  readonly outbound?: boolean;
  /** Drops duplicates, and packets this far behind the newest. With 0 they are only reported. */
  readonly replayWindow?: number;
  /** Fails for packets that no key is for. */
  readonly strict?: boolean;
  /** Hears of every frame, in the order of the capture. */
  readonly onPacket?: (packet: ReplayedPacket) => void;
}

/** Inflated packets can be a thousand times their frames, so the output may not wait for a chunk. */
const MAX_HELD_OUTPUT_BYTES = 1024 * 1024;

/** Rejects if a file is unusable. What is wrong with the packets is in the report. */
export async function replay(options: ReplayOptions): Promise<ReplayReport> {
  checkOptions(options);
  const { output, outbound = false, replayWindow = 0, strict = false, onPacket } = options;
  const keys = await readSaFiles([options.sa ?? []].flat(), process.env, options.ike);
  const ike = options.ike
    ? new (await import('./ike/listing.js')).IkeListing(keys.ikeKeys)
    : undefined;
  const writer = output === undefined ? undefined : new PcapWriter(output);
  const player = new Player(keys.entries, { outbound, replayWindow, writer, onPacket, ike });
  try {
    const ending = await playAll(options.capture, player, writer);
    const { sas, unknown, warnings } = player.findings(ending === 'cut');
    const { frames, packets } = player;
    const listed = ike?.findings();
    const results = {
      frames,
      packets,
      verdicts: Object.fromEntries(player.verdicts),
      sas,
      unknown,
      ...(listed && { ike: listed.ike }),
    };
    const failures = outbound
      ? outboundFailures(results, strict)
      : inboundFailures(results, strict, () => player.contents.describe(results.verdicts));
    failures.push(...(listed?.failures ?? []));
    warnings.push(...(listed?.warnings ?? []));
    if (ending instanceof DamagedCapture) {
      failures.unshift(`the capture is damaged after frame ${frames}: ${ending.message}`);
    } else if (ending === 'cut') {
      warnings.push(`the capture is cut off: it ends in mid-packet after frame ${frames}`);
    }
    const allWarnings = [...keys.warnings.map(formatDiagnostic), ...warnings];
    return { ok: failures.length === 0, failures, warnings: allWarnings, ...results };
  } finally {
    player.close();
    await writer?.close();
  }
}

async function playAll(
  capture: ReplayOptions['capture'],
  player: Player,
  writer?: PcapWriter,
): Promise<'whole' | 'cut' | DamagedCapture> {
  const reader = new CaptureReader();
  const drain = async (): Promise<void> => {
    player.flush();
    if (reader.isRecognised) await writer?.flush();
  };
  const chunks = typeof capture === 'string' ? fileChunks(capture) : capture;
  try {
    for await (const chunk of unzipped(chunks instanceof Uint8Array ? [chunks] : chunks)) {
      reader.push(chunk);
      while (playUntilFull(reader, player, writer)) await drain();
      await drain();
    }
  } catch (error) {
    if (!(error instanceof DamagedCapture || error instanceof CutGzip)) throw error;
    await drain();
    return error instanceof CutGzip ? 'cut' : error;
  }
  if (!reader.isRecognised) throw new Failure('the capture is empty');
  return reader.isInMidRecord ? 'cut' : 'whole';
}

/** Returns whether it stopped for the writer's sake. */
function playUntilFull(reader: CaptureReader, player: Player, writer?: PcapWriter): boolean {
  for (let frame = reader.next(); frame !== undefined; frame = reader.next()) {
    player.play(frame);
    if (writer !== undefined && writer.heldBytes > MAX_HELD_OUTPUT_BYTES) return true;
  }
  return false;
}

function checkOptions(options: ReplayOptions): void {
  const { capture, sa = [], ike, outbound, output, replayWindow = 0 } = options;
  const paths = [sa].flat();
  if (ike && outbound) throw new TypeError('ike cannot go with outbound');
  if ((paths.length === 0 && !ike) || paths.some((path) => typeof path !== 'string')) {
    throw new TypeError('sa must be the path of a key file, or a list of them');
  }
  if (!capture) throw new TypeError('capture must be a path, bytes or a stream');
  if (!Number.isInteger(replayWindow) || replayWindow < 0 || replayWindow > MAX_REPLAY_WINDOW) {
    throw new RangeError(`replayWindow must be a whole number from 0 to ${MAX_REPLAY_WINDOW}`);
  }
  checkNotOverwritten(output, [capture, ...paths]);
}
