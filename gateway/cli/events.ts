import { Control } from '../daemon/control/index.js';
import type { TunnelEvent } from '../daemon/events.js';
import { printable } from '../printable.js';

export async function events(options: { socket: string; json?: boolean }): Promise<void> {
  const stream = await new Control(options).events();
  // Otherwise it would go on for ever after a reader such as `head` has had enough.
  process.stdout.on('error', () => stream.close());
  console.error('following events; end with Ctrl-C');
  for await (const event of stream)
    console.log(printable(options.json ? JSON.stringify(event) : describe(event)));
}

function describe(event: TunnelEvent): string {
  return `${event.time} ${event.tunnel}: ${event.event}, ${detailOf(event)}`;
}

function detailOf(event: TunnelEvent): string {
  if (event.event === 'rekey') return event.sa === 'ike' ? 'the IKE SA' : 'a Child SA';
  if (event.event === 'peer_moved') return `to ${event.remote} port ${event.port}`;
  if ('session' in event) {
    const who = `${event.user} at ${event.remote} with ${event.addresses.join(' ')}`;
    return event.reason ? `${who}: ${event.reason}` : who;
  }
  if (event.event === 'login') return `${event.user} from ${event.remote}`;
  if (event.event === 'login_failed') return `from ${event.remote}: ${event.reason}`;
  return event.reason ?? `${event.local} to ${event.remote}`;
}
