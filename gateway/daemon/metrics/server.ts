// The HTTP listener for metrics and health. It only reads, and asks for no credentials.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { ListenAddress } from '../../../config/model.js';
import { codeOf, Failure, messageOf } from '../../failure.js';
import type { Gateway } from '../../gateway.js';
import { CONTENT_TYPE, scrape } from './scrape.js';

const MAX_CONNECTIONS = 32;
const REQUEST_TIMEOUT_MS = 5000;
const CONNECTION_LIFETIME_MS = 30_000;
const LIMITS = {
  maxHeaderSize: 8192,
  headersTimeout: REQUEST_TIMEOUT_MS,
  requestTimeout: REQUEST_TIMEOUT_MS,
  connectionsCheckingInterval: 1000,
};

const LISTEN_PROBLEMS: Partial<Record<string, string>> = {
  EADDRINUSE: 'the port is in use',
  EADDRNOTAVAIL: 'that is not an address of this host',
  EACCES: 'that port needs the NET_BIND_SERVICE capability',
};

export interface Observed {
  /** Absent while the process is starting. */
  readonly gateway?: Gateway;
  readonly reloadFailed: boolean;
}

type Answer = readonly [status: number, body: string | readonly Buffer[]];

export class MetricsServer {
  readonly #server = createServer(LIMITS, (request, response) => this.#serve(request, response));
  readonly #observe: () => Observed;
  /** Those waiting for a first request, the oldest first. */
  readonly #silent = new Set<Socket>();
  /** Scrapes that overlap share the work. */
  #scraping?: Promise<Buffer[]>;

  constructor(observe: () => Observed) {
    this.#observe = observe;
    this.#server.maxConnections = MAX_CONNECTIONS;
    this.#server.maxRequestsPerSocket = 1;
    this.#server.on('connection', (socket) => this.#admit(socket));
  }

  async listen({ host, port }: ListenAddress): Promise<void> {
    try {
      await once(this.#server.listen({ host, port }), 'listening');
    } catch (error) {
      const problem = LISTEN_PROBLEMS[codeOf(error) ?? ''] ?? messageOf(error);
      throw new Failure(
        `cannot serve metrics on ${host} port ${port}: ${problem}. Set "metrics" to another address.`,
      );
    }
    // A failed accept concerns only that client.
    this.#server.on('error', () => undefined);
  }

  close(): void {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  /** Silent clients make way, so that they cannot fail a health check and get the gateway killed. */
  #admit(socket: Socket): void {
    const [oldest] = this.#silent;
    if (this.#silent.size >= MAX_CONNECTIONS / 2) this.#silent.delete(oldest.destroy());
    this.#silent.add(socket);
    const deadline = setTimeout(() => socket.destroy(), CONNECTION_LIFETIME_MS);
    socket.on('close', () => {
      clearTimeout(deadline);
      this.#silent.delete(socket);
    });
  }

  #serve(request: IncomingMessage, response: ServerResponse): void {
    this.#silent.delete(request.socket);
    this.#answer(request)
      .catch((error): Answer => [error instanceof Failure ? 404 : 500, messageOf(error)])
      .then((answer) => send(response, answer))
      .catch(() => response.destroy());
  }

  async #answer({ method, url = '' }: IncomingMessage): Promise<Answer> {
    if (method !== 'GET' && method !== 'HEAD') return [405, 'use GET'];
    const [path, query] = url.split('?');
    if (path === '/healthz') return [200, 'ok'];
    if (path !== '/readyz' && path !== '/metrics')
      return [404, 'try /metrics, /healthz or /readyz'];
    const { gateway, reloadFailed } = this.#observe();
    if (!gateway?.running) return [503, 'the gateway is starting or stopping'];
    if (path === '/readyz') return readiness(gateway, new URLSearchParams(query).getAll('tunnel'));
    this.#scraping ??= scrape(gateway, reloadFailed).finally(() => (this.#scraping = undefined));
    return [200, await this.#scraping];
  }
}

function readiness(gateway: Gateway, names: readonly string[]): Answer {
  const tunnels = names.map((name) => gateway.tunnels.get(name).status());
  const lacking = tunnels.find(({ state }) => state !== 'up');
  return lacking
    ? [503, `${lacking.name} is ${lacking.state}: ${lacking.reason_code}`]
    : [200, 'ok'];
}

function send(response: ServerResponse, [status, body]: Answer): Promise<void> {
  const isMessage = typeof body === 'string';
  const pieces = isMessage ? [Buffer.from(`${body}\n`)] : body;
  response.writeHead(status, {
    'Content-Type': isMessage ? 'text/plain; charset=utf-8' : CONTENT_TYPE,
    'Content-Length': pieces.reduce((bytes, piece) => bytes + piece.length, 0),
    'X-Content-Type-Options': 'nosniff',
    Allow: 'GET, HEAD',
    Connection: 'close',
  });
  return pipeline(Readable.from(pieces), response);
}
