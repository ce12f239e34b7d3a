import { ask, NotRunning } from '../daemon/control/client.js';
import type { ProducerStatus } from '../ocf/producers.js';
import { printable } from '../printable.js';
import { answer } from './output.js';

interface Options {
  socket: string;
  json?: boolean;
}

export async function list(options: Options): Promise<void> {
  show(options, await ask(options.socket, { command: 'crypto-list' }).catch(listLocally));
}

export async function detach(name: string, options: Options): Promise<void> {
  show(options, await ask(options.socket, { command: 'crypto-detach', name }));
}

export async function attach(name: string, options: Options): Promise<void> {
  show(options, await ask(options.socket, { command: 'crypto-attach', name }));
}

function show(options: Options, producers: readonly ProducerStatus[]): void {
  answer(options, producers, formatProducers(producers));
}

async function listLocally(error: unknown): Promise<ProducerStatus[]> {
  if (!(error instanceof NotRunning)) throw error;
  console.error('No gateway is running. This is what one would find on this machine.');
  const { Producers } = await import('../ocf/producers.js');
  return new Producers({ drivers: 'auto' }).list();
}

function formatProducers(producers: readonly ProducerStatus[]): string {
  const row = (
    name: string,
    kind: string,
    sessions: string,
    requests: string,
    state: string,
  ): string =>
    printable(
      `${name.padEnd(10)}${kind.padEnd(10)}${sessions.padStart(8)}${requests.padStart(14)}  ${state}`,
    );
  return [
    row('NAME', 'KIND', 'SESSIONS', 'REQUESTS', 'STATE'),
    ...producers.map(({ name, hardware, sessions, requests, state, reason }) =>
      row(
        name,
        hardware ? 'hardware' : 'software',
        `${sessions}`,
        `${requests}`,
        reason === null ? state : `${state}: ${reason}`,
      ),
    ),
  ].join('\n');
}
