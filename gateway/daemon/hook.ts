// Runs the operator's program for each event, one at a time and in order. Nothing waits for it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../failure.js';
import { printable } from '../printable.js';
import type { TunnelEvent } from './events.js';
import type { Log } from './log.js';

/** Room for 10,000 tunnels to come up, fail and go down. */
const MAX_WAITING = 32_768;
const RUN_TIMEOUT_MS = 30_000;
const CLOSE_TIMEOUT_MS = 3000;
const QUOTED_CHARACTERS = 300;

export class Hook {
  program?: string;
  readonly #waiting: TunnelEvent[] = [];
  #draining?: Promise<void>;

  constructor(
    private readonly log: Log,
    private readonly timeoutMs = RUN_TIMEOUT_MS,
  ) {}

  readonly take = (event: TunnelEvent): void => {
    if (this.program === undefined) return;
    if (this.#waiting.length === MAX_WAITING) {
      // The oldest goes, so that the hook still ends up with each tunnel's last state.
      this.#waiting.shift();
      this.log.warn('the hook is too far behind, and misses an event');
    }
    this.#waiting.push(event);
    this.#draining ??= this.#drain();
  };

  /** Gives it a moment for the last events. */
  async close(): Promise<void> {
    await Promise.race([this.#draining, sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false })]);
    this.#waiting.length = 0;
  }

  async #drain(): Promise<void> {
    for (let event = this.#waiting.shift(); event; event = this.#waiting.shift()) {
      const failure = await run(this.program, event, this.timeoutMs).catch(messageOf);
      if (failure === undefined) continue;
      this.log.warn(`the hook failed for "${event.event}": ${failure}`, { tunnel: event.tunnel });
    }
    this.#draining = undefined;
  }
}

/** Returns what went wrong, if anything. The gateway's own environment may hold secrets. */
async function run(
  program: string | undefined,
  event: TunnelEvent,
  timeoutMs: number,
): Promise<string | undefined> {
  if (program === undefined) return undefined;
  const env: NodeJS.ProcessEnv = { PATH: process.env.PATH };
  for (const [field, value] of Object.entries(event))
    if (value !== null) env[`ESPGATE_${field.toUpperCase()}`] = printable(String(value));
  // In a group of its own: Ctrl-C spares it, and the time limit also ends what a script waits for.
  const child = spawn(program, { env, stdio: ['pipe', 'ignore', 'pipe'], detached: true });
  const timer = setTimeout(() => killGroup(child.pid), timeoutMs);
  let said = '';
  child.stderr?.setEncoding('utf8').on('data', (text: string) => {
    said = (said + text).slice(0, QUOTED_CHARACTERS);
  });
  // It need not read.
  child.stdin?.on('error', () => undefined).end(`${JSON.stringify(event)}\n`);
  // Not `close`, which a program that it leaves running would put off.
  const exit = once(child, 'exit').finally(() => clearTimeout(timer)) as Promise<
    [number | null, string | null]
  >;
  const [code, signal] = await exit;
  await sleep(0);
  child.stderr?.destroy();
  if (code === 0) return undefined;
  const ending = signal ? `it was ended by ${signal}` : `it exited with status ${code}`;
  return said ? `${ending}: ${said.trim()}` : ending;
}

function killGroup(leader?: number): void {
  try {
    if (leader !== undefined) process.kill(-leader, 'SIGKILL');
  } catch {
    // It has just ended, or has become another user's.
  }
}
