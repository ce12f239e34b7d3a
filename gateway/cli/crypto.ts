import { ask, NotRunning } from '../daemon/control/client.js';
import type { ProducerStatus } from '../ocf/producers.js';
import { printable } from '../printable.js';

interface Options {
  socket: string;
}

export async function list(options: Options & { json?: boolean }): Promise<void> {
  const producers = await ask(options.socket, { command: 'crypto-list' }).catch(listLocally);
  console.log(options.json ? JSON.stringify(producers, null, 2) : formatProducers(producers));
}

export async function detach(name: string, { socket }: Options): Promise<void> {
  console.log(formatProducers(await ask(socket, { command: 'crypto-detach', name })));
}

export async function attach(name: string, { socket }: Options): Promise<void> {
  console.log(formatProducers(await ask(socket, { command: 'crypto-attach', name })));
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
