import { connect } from 'node:net';
import type { Socket } from 'node:net';
import { addAbortSignal } from 'node:stream';
import { text } from 'node:stream/consumers';
import { codeOf, Failure, messageOf } from '../../failure.js';
import { printable } from '../../printable.js';
import { checkSocketPath, MAX_REQUEST_BYTES } from './protocol.js';
import type { Command, ControlRequest, Reply, Results } from './protocol.js';

const REPLY_TIMEOUT_MS = 30_000;
/** These wait for a peer or for the host, each of which the gateway gives up on in its own time. */
const WITHOUT_TIMEOUT: readonly Command[] = ['rekey', 'prove', 'reload', 'add', 'remove'];

/** Nothing listens at the control socket. */
export class NotRunning extends Failure {
  override readonly name = 'NotRunning';
}

/** With a `deadline`, that alone says how long to wait. */
export async function ask<C extends Command>(
  path: string,
  request: ControlRequest<C>,
  deadline?: AbortSignal,
): Promise<Results[C]> {
  const socket = send(path, request);
  if (deadline) addAbortSignal(deadline, socket);
  const timeoutMs = deadline || WITHOUT_TIMEOUT.includes(request.command) ? 0 : REPLY_TIMEOUT_MS;
  socket.setTimeout(timeoutMs, () => socket.destroy(new Error('it does not answer')));
  let reply: Reply<C>;
  try {
    reply = JSON.parse(await text(socket)) as Reply<C>;
  } catch (error) {
    throw explain(printable(path), error);
  }
  if ('error' in reply) throw new Failure(reply.error);
  return reply.result;
}

/** For a command whose reply is followed by more, which the caller reads from `socket`. */
export async function askAndStay<C extends Command>(
  path: string,
  request: ControlRequest<C>,
): Promise<{ result: Results[C]; socket: Socket }> {
  const socket = send(path, request);
  socket.setTimeout(REPLY_TIMEOUT_MS, () => socket.destroy(new Error('it does not answer')));
  let reply: Reply<C>;
  try {
    reply = JSON.parse(await readLine(socket)) as Reply<C>;
  } catch (error) {
    throw explain(path, error);
  }
  if ('result' in reply) return { result: reply.result, socket: socket.setTimeout(0) };
  socket.destroy();
  throw new Failure(reply.error);
}

function send(path: string, request: ControlRequest): Socket {
  checkSocketPath(path);
  const line = Buffer.from(`${JSON.stringify(request)}\n`);
  if (line.length > MAX_REQUEST_BYTES)
    throw new Failure(`a request may have at most ${MAX_REQUEST_BYTES} bytes`);
  const socket = connect({ path });
  socket.write(line);
  return socket;
}

/** Leaves what follows the line in the socket. */
async function readLine(socket: Socket): Promise<string> {
  let received = Buffer.alloc(0);
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    received = Buffer.concat([received, chunk as Buffer]);
    const end = received.indexOf('\n');
    if (end < 0) continue;
    socket.unshift(received.subarray(end + 1));
    return received.toString('utf8', 0, end);
  }
  return received.toString();
}

function explain(path: string, error: unknown): Failure {
  switch (codeOf(error)) {
    case 'ENOENT':
    case 'ECONNREFUSED':
      return new NotRunning(
        `no gateway is running at ${path}. Start one with "espgate run -c FILE", ` +
          'or name its control socket with --socket.',
      );
    case 'ABORT_ERR':
      return new Failure(`the gateway at ${path} does not answer`);
    case 'EACCES':
      return new Failure(`${path} is for the gateway's own user. Try again with sudo.`, {
        cause: error,
      });
    default: {
      const why = error instanceof SyntaxError ? 'its reply is incomplete' : messageOf(error);
      return new Failure(`cannot talk to the gateway at ${path}: ${why}`);
    }
  }
}
