// The commands that ask a running gateway to act: `reload`, `rekey`, `restart` and `wait`.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { ask, NotRunning } from '../daemon/control/client.js';
import { findLockHolder } from '../daemon/control/lock.js';
import { describeChanges, describeRestartKeys } from '../daemon/reload.js';
import { Failure } from '../failure.js';
import { printable } from '../printable.js';

export async function reload(options: { socket: string }): Promise<void> {
  const { changes, warnings, restartKeys } = await ask(options.socket, { command: 'reload' });
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
  console.log(`reloaded: ${describeChanges(changes)}`);
  if (restartKeys.length > 0) throw new Failure(describeRestartKeys(restartKeys));
}

const DEFAULT_TIMEOUT_MS = 60_000;
const POLL_MS = 100;
/** So that `wait` may follow at once on starting the gateway in the background. */
const START_GRACE_MS = 5000;
/** The least time that the gateway has for an answer, also to the last question. */
const ANSWER_MS = 1000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export async function rekey(name: string, options: { socket: string }): Promise<void> {
  await ask(options.socket, { command: 'rekey', name });
  console.log(`${name} has new keys`);
}

export async function restart(name: string, options: { socket: string }): Promise<void> {
  await ask(options.socket, { command: 'restart', name });
  console.log(`${name} is starting afresh`);
}

export async function wait(
  name: string,
  { socket, timeout = DEFAULT_TIMEOUT_MS }: { socket: string; timeout?: number },
  command: Command,
): Promise<void> {
  const isNamed = command.getOptionValueSource('socket') === 'cli';
  const startMs = performance.now();
  const isPast = (ms: number): boolean => performance.now() - startMs >= Math.min(ms, timeout);
  const deadline = AbortSignal.timeout(Math.min(Math.ceil(timeout) + ANSWER_MS, LONGEST_TIMER_MS));
  for (; ; await sleep(POLL_MS)) {
    // A gateway that starts after us may listen elsewhere than the default.
    if (!isNamed) socket = (await findLockHolder(ANSWER_MS / 2)) ?? socket;
    const status = await ask(socket, { command: 'status', name }, deadline).catch((error) => {
      if (!(error instanceof NotRunning) || isPast(START_GRACE_MS)) throw error;
    });
    if (!status) continue;
    const [{ state, reason }] = status.tunnels;
    if (state === 'up') return console.log(`${name} is up`);
    if (isPast(timeout))
      throw new Failure(`${name} is not up after ${timeout / 1000} s, but ${state}: ${reason}`);
  }
}
