import { fstatSync, statSync } from 'node:fs';
import { isatty } from 'node:tty';
import { printable } from '../printable.js';
import { descriptorChunks, fileChunks } from '../tools/pcap/source.js';
import type { Chunks } from '../tools/pcap/source.js';
import { checkNotOverwritten } from '../tools/pcap/writer.js';
import { replay } from '../tools/replay/index.js';
import { JsonPrinter, Progress, TextPrinter } from '../tools/replay/print.js';

export interface ReplayFlags {
  sa?: string[];
  ike?: boolean;
  output?: string;
  outbound?: boolean;
  replayWindow?: number;
  strict?: boolean;
  list?: boolean;
  json?: boolean;
}

const STDIN = 0;

export async function replayCommand(capture: string, flags: ReplayFlags): Promise<void> {
  const readsStdin = capture === '-' || capture === '/dev/stdin';
  const writesStdout = flags.output === '-' || flags.output === '/dev/stdout';
  const output = writesStdout ? process.stdout : flags.output;
  if (readsStdin && isatty(STDIN)) throw new Error('pipe a capture in, or name a file');
  if (writesStdout && process.stdout.isTTY) throw new Error('pipe the output on, or name a file');
  checkNotOverwritten(output, [readsStdin ? STDIN : capture]);
  // A reader that has had enough, such as `head`, ends the replay without a word.
  process.stdout.on('error', () => process.exit(1));

  const screen = writesStdout ? process.stderr : process.stdout;
  const printer = flags.json ? new JsonPrinter(screen, flags.list) : new TextPrinter(screen);
  const showsProgress = process.stderr.isTTY && !(flags.list && screen.isTTY);
  const progress = showsProgress
    ? new Progress(process.stderr, sizeOf(capture, readsStdin))
    : undefined;
  async function* watched(chunks: Chunks): Chunks {
    for await (const chunk of chunks) {
      yield chunk;
      progress?.advance(chunk.length);
      await printer.flush();
    }
  }

  const report = await replay({
    ...flags,
    capture: watched(readsStdin ? descriptorChunks(STDIN) : fileChunks(capture)),
    output,
    onPacket: flags.list ? (packet) => printer.packet(packet) : undefined,
  }).finally(() => progress?.clear());

  printer.summary(report);
  await printer.flush();
  if (!report.ok) process.exitCode = 1;
  if (flags.json && writesStdout) return;
  for (const warning of report.warnings) console.error(`warning: ${printable(warning)}`);
  for (const failure of report.failures) console.error(`error: ${printable(failure)}`);
}

/** 0 if it is not known, as for a pipe. */
function sizeOf(capture: string, readsStdin: boolean): number {
  return (readsStdin ? fstatSync(STDIN) : statSync(capture, { throwIfNoEntry: false }))?.size ?? 0;
}
