// RADIUS over UDP. Each request has a socket of its own, so identifiers never run out.
import { createSocket } from 'node:dgram';
import { isIPv6 } from 'node:net';
import type { RadiusRequest } from '../../ipsec/eap/settings.js';

type Done = (failure?: string) => void;

const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 8000;
const MAX_ACCOUNTING_UNDER_WAY = 64;
/** A start and a stop for each session of a full tunnel. */
const MAX_ACCOUNTING_WAITING = 20_000;
/** How long a gateway that stops waits for its last accounting records to be taken. */
const DRAIN_MS = 2000;

const SILENT = 'does not answer; check that it knows our address, and has the same secret';

export class RadiusSockets {
  /** Each cancels its request. */
  readonly #accounting = new Set<() => void>();
  readonly #waiting: [RadiusRequest, Done][] = [];
  #onIdle?: () => void;

  ask(request: RadiusRequest, done: Done): () => void {
    if (!request.isAccounting) return exchange(request, done);
    if (this.#waiting.length < MAX_ACCOUNTING_WAITING) this.#waiting.push([request, done]);
    else setImmediate(done, `is over ${MAX_ACCOUNTING_WAITING} records behind`);
    this.#advance();
    return () => undefined;
  }

  async close(): Promise<void> {
    await new Promise<void>((resolve) => {
      setTimeout(resolve, DRAIN_MS).unref();
      this.#onIdle = resolve;
      this.#advance();
    });
    this.#waiting.length = 0;
    for (const cancel of this.#accounting) cancel();
  }

  #advance(): void {
    const room = MAX_ACCOUNTING_UNDER_WAY - this.#accounting.size;
    for (const [request, done] of this.#waiting.splice(0, room)) {
      const cancel = exchange(request, (failure) => {
        this.#accounting.delete(cancel);
        done(failure);
        this.#advance();
      });
      this.#accounting.add(cancel);
    }
    if (this.#accounting.size === 0) this.#onIdle?.();
  }
}

/** Neither a wrong answer nor an ICMP error ends the wait, since anyone could send those. */
function exchange({ host, port, timeoutMs, bytes, take }: RadiusRequest, done: Done): () => void {
  const socket = createSocket(isIPv6(host) ? 'udp6' : 'udp4');
  let [failure, isOver] = [SILENT, false];
  let retry: NodeJS.Timeout | undefined;
  const deadline = setTimeout(() => finish(failure), timeoutMs);
  const cancel = (): void => {
    if (!isOver) socket.close();
    isOver = true;
    for (const timer of [retry, deadline]) clearTimeout(timer);
  };
  const finish = (outcome?: string): void => {
    cancel();
    done(outcome);
  };
  const noteError = (error?: NodeJS.ErrnoException | null): void => {
    if (error) failure = `cannot be reached (${error.code})`;
  };
  const send = (delayMs: number): void => {
    socket.send(bytes, noteError);
    retry = setTimeout(send, delayMs, Math.min(2 * delayMs, LONGEST_DELAY_MS));
  };
  socket.on('error', noteError).on('connect', () => send(FIRST_DELAY_MS));
  socket.on('message', (datagram) => {
    const fault = take(datagram);
    if (fault === undefined) finish();
    else failure = fault;
  });
  socket.connect(port, host);
  return cancel;
}
