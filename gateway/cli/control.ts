// The commands that ask a running gateway to act: `reload`, `add`, `remove`, `rekey`, `restart`
// and `wait`.
import { createReadStream } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { decodeText } from '../../config/yaml/text-file.js';
import { ask, NotRunning } from '../daemon/control/client.js';
import { Control } from '../daemon/control/index.js';
import { findGatewaySocket } from '../daemon/control/lock.js';
import { MAX_REQUEST_BYTES } from '../daemon/control/protocol.js';
import { describeChanges, describeRestartKeys, listNames } from '../daemon/reload.js';
import { codeOf, Failure } from '../failure.js';
import { answer, printWarnings } from './output.js';

interface Options {
  socket: string;
  json?: boolean;
}

export async function reload(options: Options): Promise<void> {
  const { changes, warnings, restartKeys } = await ask(options.socket, { command: 'reload' });
  printWarnings(warnings);
  const result = { changes, warnings, restart_keys: restartKeys };
  answer(options, result, `reloaded: ${describeChanges(changes)}`);
  if (restartKeys.length > 0) throw new Failure(describeRestartKeys(restartKeys));
}

export async function add(path: string, options: Options): Promise<void> {
  const file = path === '-' ? 'standard input' : path;
  const bytes = await readAtMost(path === '-' ? process.stdin : createReadStream(path), file);
  const result = await new Control(options).add(decodeText(bytes), { file });
  printWarnings(result.warnings);
  answer(options, result, `added ${listNames(result.added)}`);
}

async function readAtMost(input: AsyncIterable<Buffer>, name: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const chunk of input) {
      chunks.push(chunk);
      if ((bytes += chunk.length) > MAX_REQUEST_BYTES) break;
    }
  } catch (error) {
    throw new Failure(`${name} cannot be read (${codeOf(error)})`);
  }
  if (bytes <= MAX_REQUEST_BYTES) return Buffer.concat(chunks);
  throw new Failure(`${name} has over ${MAX_REQUEST_BYTES} bytes. Add its tunnels in parts.`);
}

export async function remove(name: string, options: Options): Promise<void> {
  const result = await ask(options.socket, { command: 'remove', name });
  answer(options, result, `${name} is removed, and its traffic now takes ordinary routes`);
}

const DEFAULT_TIMEOUT_MS = 60_000;
const POLL_MS = 100;
/** So that `wait` may follow at once on starting the gateway in the background. */
const START_GRACE_MS = 5000;
/** The least time that the gateway has for an answer, also to the last question. */
const ANSWER_MS = 1000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export async function rekey(name: string, options: Options): Promise<void> {
  await ask(options.socket, { command: 'rekey', name });
  answer(options, { rekeyed: name }, `${name} has new keys`);
}

export async function prove(name: string, options: Options): Promise<void> {
  await ask(options.socket, { command: 'prove', name });
  answer(options, { proved: name }, `the peer of ${name} has the pre-shared key`);
}

export async function debug(
  name: string | undefined,
  options: Options & { off?: boolean },
): Promise<void> {
  const isOn = options.off !== true;
  await ask(options.socket, { command: 'debug', name, off: !isOn });
  const text = `debug lines are ${isOn ? 'on' : 'off'} for ${name ?? 'all tunnels'}`;
  answer(options, { debug: isOn, tunnel: name ?? null }, text);
}

export async function restart(name: string, options: Options): Promise<void> {
  await ask(options.socket, { command: 'restart', name });
  answer(options, { restarted: name }, `${name} is starting afresh`);
}

export async function wait(
  name: string,
  { socket, json, timeout = DEFAULT_TIMEOUT_MS }: Options & { timeout?: number },
  command: Command,
): Promise<void> {
  const isNamed = command.getOptionValueSource('socket') === 'cli';
  const startMs = performance.now();
  const isPast = (ms: number): boolean => performance.now() - startMs >= Math.min(ms, timeout);
  const deadline = AbortSignal.timeout(Math.min(Math.ceil(timeout) + ANSWER_MS, LONGEST_TIMER_MS));
  for (; ; await sleep(POLL_MS)) {
    // A gateway that starts after us may listen elsewhere than the default.
    if (!isNamed) socket = (await findGatewaySocket(ANSWER_MS / 2)) ?? socket;
    const status = await ask(socket, { command: 'status', name }, deadline).catch((error) => {
      // Until a gateway without privileges has its socket, the default one is out of our reach.
      const isBarred = !isNamed && codeOf((error as Error).cause) === 'EACCES';
      if (!(error instanceof NotRunning || isBarred) || isPast(START_GRACE_MS)) throw error;
    });
    if (!status) continue;
    const [{ state, reason }] = status.tunnels;
    if (state === 'up') return answer({ json }, status.tunnels[0], `${name} is up`);
    if (isPast(timeout))
      throw new Failure(`${name} is not up after ${timeout / 1000} s, but ${state}: ${reason}`);
  }
}
