// `status --watch`: the table every second, with rates.
import { setTimeout as sleep } from 'node:timers/promises';
import type { DropReason } from '../../ipsec/drops.js';
import { ask } from '../daemon/control/client.js';
import type { Status } from '../daemon/status.js';
import { codeOf, messageOf } from '../failure.js';
import { printable } from '../printable.js';
import { headline, tableLines } from './status-table.js';
import type { Earlier } from './status-table.js';

const INTERVAL_MS = 1000;
/** A reading of thousands of tunnels holds up packets, so it may take only this share of the time. */
const MAX_BUSY_SHARE = 0.05;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

/** Goes on until it is interrupted or nothing reads it, also while the gateway restarts. */
export async function watch(socket: string, name?: string, json = false): Promise<void> {
  const read = (): Promise<Status> => ask(socket, { command: 'status', name });
  const reader = new AbortController();
  process.stdout.on('error', (error) => {
    if (codeOf(error) === 'EPIPE') process.exitCode = 0;
    reader.abort();
  });
  let last: { status: Status; atMs: number } | undefined;
  while (!reader.signal.aborted) {
    const atMs = performance.now();
    try {
      const status = await read();
      const secondsAgo = last ? (atMs - last.atMs) / 1000 : Infinity;
      if (json) process.stdout.write(`${JSON.stringify(status)}\n`);
      else show(frame(status, { status: last?.status ?? status, secondsAgo }));
      last = { status, atMs };
    } catch (error) {
      if (last === undefined) throw error;
      if (json) console.error(printable(messageOf(error)));
      else show([messageOf(error)]);
    }
    await sleep(Math.max(INTERVAL_MS, Math.min(performance.now() - atMs, 500) / MAX_BUSY_SHARE));
  }
}

function frame(status: Status, earlier: Earlier): string[] {
  const drops = (Object.entries(status.drops) as [DropReason, number][])
    .map(([reason, count]) => [reason, count - earlier.status.drops[reason]] as const)
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${reason} ${Math.ceil(count / earlier.secondsAgo)}/s`);
  const dropping = drops.length > 0 ? `; dropping ${drops.join(', ')}` : '';
  const time = new Date().toTimeString().slice(0, 8);
  return [
    `${time}  ${headline(status.tunnels)}${dropping}`,
    ...tableLines(status.tunnels, earlier),
  ];
}

/** A terminal shows the latest frame, cut to its size. Anything else gets them all. */
function show(lines: readonly string[]): void {
  const { stdout } = process;
  const text = lines.map(printable);
  if (!stdout.isTTY) return void stdout.write(`${text.join('\n')}\n\n`);
  const fitting = text
    .slice(0, stdout.rows ? stdout.rows - 1 : undefined)
    .map((line) => line.slice(0, stdout.columns || undefined));
  stdout.write(`${CLEAR_SCREEN}${fitting.join('\n')}\n`);
}
