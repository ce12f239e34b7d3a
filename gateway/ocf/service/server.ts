// OpenBSD's /dev/crypto as a Unix socket, on a framework that serves nobody else.
import { createServer } from 'node:net';
import type { Socket } from 'node:net';
import type { CryptoConfig } from '../../../config/model.js';
import { attachDrivers } from '../../../drivers/index.js';
import { Framework } from '../../../ocf/framework.js';
import { CryptoError } from '../../../ocf/promises.js';
import { Failure, messageOf } from '../../failure.js';
import { listenOnSocketFile } from '../../socket-file.js';
import type { Shared } from './calls.js';
import { Connection, encodeError, sendAway } from './connection.js';
import { LIMITS, newCounters } from './info.js';

/** For the owner and the group. */
const SOCKET_MODE = 0o660;
/** Beyond twice the limit, a client is not even told why it is refused. */
const MAX_CONNECTIONS = 2 * LIMITS.clients;

export interface ServiceSettings extends Omit<CryptoConfig, 'pkcs11' | 'service'> {
  readonly socket: string;
  readonly allowSoftware: boolean;
}

export class CryptoService {
  readonly #path: string;
  readonly #shared: Shared;
  readonly #server = createServer((socket) => this.#admit(socket));
  readonly #sockets = new Set<Socket>();

  constructor(settings: ServiceSettings) {
    const { socket, allowSoftware } = settings;
    const framework = newFramework(settings);
    this.#path = socket;
    this.#shared = { framework, allowSoftware, counters: newCounters() };
    this.#server.maxConnections = MAX_CONNECTIONS;
  }

  get producers(): string[] {
    return this.#shared.framework.list().map(({ name }) => name);
  }

  listen(): Promise<void> {
    return listenOnSocketFile(this.#server, this.#path, {
      mode: SOCKET_MODE,
      name: 'crypto socket',
      holder: 'program',
      setting: '--socket or "crypto.service"',
    });
  }

  /** Removes the socket, and ends every connection with its sessions. */
  close(): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #admit(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on('error', () => undefined).on('close', () => this.#sockets.delete(socket));
    const { counters } = this.#shared;
    if (counters.clients < LIMITS.clients) return void new Connection(socket, this.#shared);
    counters.refusedClients++;
    const error = new CryptoError('ENOBUFS', `the service already has ${LIMITS.clients} clients`);
    sendAway(socket, encodeError(0, error));
  }
}

/** A gateway that hosts the service puts this in its log. */
function onProducerError(name: string, error: unknown): void {
  console.error(`the crypto driver ${name} failed: ${messageOf(error)}`);
}

function newFramework(settings: ServiceSettings): Framework {
  const { drivers, allowSoftware, balance } = settings;
  // With room for all that every client may have pending, none can fill the queue for another.
  const queueLimit = LIMITS.clients * LIMITS.pendingRequestsPerClient;
  const framework = new Framework({ queueLimit, balance, onProducerError });
  const { attached, absent } = attachDrivers(framework, drivers, settings);
  if (drivers !== 'auto' && absent.length > 0) {
    throw new Failure(`the crypto driver ${absent[0].name} cannot run here: ${absent[0].reason}`);
  }
  const software = framework.list().filter(({ hardware }) => !hardware);
  for (const { name, id } of attached) {
    if (!allowSoftware && software.some((each) => each.name === name)) framework.unregister(id);
  }
  if (framework.list().length > 0) return framework;
  throw new Failure(
    'no hardware producer is attached. To serve all the same, give --allow-software, or set ' +
      '"crypto.service.allow_software".',
  );
}

/** Gives this process to the service, until a signal asks it to stop. */
export async function runService(
  settings: ServiceSettings,
  onListening: (producers: string[]) => void,
): Promise<void> {
  // Left alone, this signal would open Node's debugger, and with it the keys, to every local user.
  process.on('SIGUSR1', () => undefined);
  const stopRequested = new Promise((resolve) =>
    process.on('SIGTERM', resolve).on('SIGINT', resolve),
  );
  const service = new CryptoService(settings);
  await service.listen();
  onListening(service.producers);
  await stopRequested;
  service.close();
}
