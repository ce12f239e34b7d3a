import { createInterface } from 'node:readline';
import { askAndStay } from '../daemon/control/client.js';
import type { TunnelEvent } from '../daemon/events.js';
import { Failure } from '../failure.js';
import { printable } from '../printable.js';

export async function events(options: { socket: string; json?: boolean }): Promise<never> {
  const { socket } = await askAndStay(options.socket, { command: 'events' });
  console.error('following events; end with Ctrl-C');
  for await (const line of createInterface({ input: socket }))
    console.log(printable(options.json ? line : describe(JSON.parse(line) as TunnelEvent)));
  throw new Failure('the gateway stopped, or cut us off for reading too slowly');
}

function describe(event: TunnelEvent): string {
  return `${event.time} ${event.tunnel}: ${event.event}, ${detailOf(event)}`;
}

function detailOf(event: TunnelEvent): string {
  if (event.event === 'rekey') return event.sa === 'ike' ? 'the IKE SA' : 'a Child SA';
  if (event.event === 'peer_moved') return `to ${event.remote} port ${event.port}`;
  return event.reason ?? `${event.local} to ${event.remote}`;
}
