// The commands for the clients of a pool: `sessions` and `disconnect`.
import { ask } from '../daemon/control/client.js';
import type { SessionStatus } from '../daemon/sessions.js';
import { answer } from './output.js';
import { aligned, scaled } from './status-table.js';

interface Options {
  readonly socket: string;
  readonly json?: boolean;
  readonly tunnel?: string;
}

const HEADINGS = ['TUNNEL', 'USER', 'ADDRESS', 'REMOTE', 'SINCE', 'SESSION', 'IN', 'OUT', ''];

export async function sessions(name: string | undefined, options: Options): Promise<void> {
  const result = await ask(options.socket, { command: 'sessions', name });
  const rows = result.sessions.map(rowOf);
  const table = aligned([HEADINGS, ...rows], HEADINGS.indexOf('SESSION')).join('\n');
  answer(options, result, rows.length > 0 ? table : 'no client is connected');
}

export async function disconnect(who: string, options: Options): Promise<void> {
  const result = await ask(options.socket, { command: 'disconnect', name: options.tunnel, who });
  const lines = result.sessions.map(
    ({ user, session, addresses }) =>
      `disconnected ${user} (session ${session}, ${addresses.join(' ')})`,
  );
  answer(options, result, lines.join('\n'));
}

function rowOf(one: SessionStatus): string[] {
  return [
    ...[one.tunnel, one.user, one.addresses.join(' '), one.remote, one.since.replace(/\.\d+/, '')],
    ...[`${one.session}`, scaled(one.bytes_in, 'B'), scaled(one.bytes_out, 'B'), ''],
  ];
}
