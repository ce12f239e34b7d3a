// A TCP endpoint without I/O: packets and the time come in, and packets and calls go out. It finds
// each segment's connection, and runs those that have work. `connection.ts` is the next to read.
import type { Packet } from '../../../ipsec/packet.js';
import { Random } from '../../../ipsec/random.js';
import type { FillRandom } from '../../../ipsec/random.js';
import { pathOf } from '../ip.js';
import { BufferBudget } from './buffer.js';
import { isOpening, TcpConnection } from './connection.js';
import type { ConnectionOwner, TcpHandler } from './connection.js';
import { MAX_CONNECTIONS, MAX_HALF_OPEN, MAX_TIME_WAIT } from './limits.js';
import { Segment } from './segment.js';
import { ConnectionTable } from './table.js';
import { refuse } from './wire.js';
import type { Endpoints, IpLayer, Path, Shared, TcpCounters } from './wire.js';

export type { IpLayer, Path } from './wire.js';

export interface TcpOptions {
  readonly ip: IpLayer;
  readonly fillRandom: FillRandom;
  /** Milliseconds, on a clock that never goes back. */
  now(): number;
  /** Asks for a call of `run` at that time, in place of any asked for before. Infinity is never. */
  wake(atMs: number): void;
}

type Accept = (connection: TcpConnection) => TcpHandler;

const FIRST_EPHEMERAL_PORT = 16384;
const EPHEMERAL_PORTS = 65536 - FIRST_EPHEMERAL_PORT;
const QUOTED_BYTES = 8;
/** A deadline that far off may be that late, so that thousands of them share few wake-ups. */
const COARSE_FROM_MS = 500;
const COARSE_STEP_MS = 50;

export class Tcp {
  readonly counters: TcpCounters = {
    retransmissions: 0,
    timeouts: 0,
    resets_sent: 0,
    malformed: 0,
    unacceptable: 0,
    no_connection: 0,
    over_limit: 0,
  };
  readonly #shared: Shared;
  readonly #incoming = new Segment();
  readonly #table: ConnectionTable<TcpConnection>;
  readonly #listeners = new Map<string, Accept>();
  // Each oldest first.
  readonly #halfOpen = new Set<TcpConnection>();
  readonly #timeWait = new Set<TcpConnection>();
  #working = new Set<TcpConnection>();
  readonly #timed = new Set<TcpConnection>();
  /** No later than the first deadline. */
  #scanAtMs = Infinity;
  #isRunning = false;

  constructor(private readonly options: TcpOptions) {
    const random = new Random(options.fillRandom);
    this.#table = new ConnectionTable(random.nextWord());
    this.#shared = {
      ip: options.ip,
      random,
      budget: new BufferBudget(),
      counters: this.counters,
      outgoing: new Segment(),
      nowMs: options.now(),
    };
  }

  /** The connections that have not ended. */
  get size(): number {
    return this.#table.all.size - this.#timeWait.size;
  }

  connect(path: Path, remotePort: number, handler: TcpHandler): TcpConnection {
    if (this.size >= MAX_CONNECTIONS) {
      throw errorWithCode('ENOBUFS', `there are ${MAX_CONNECTIONS} connections already`);
    }
    this.#shared.nowMs = this.options.now();
    // There are more ports than connections, so one is free (RFC 6056 §3.3.2).
    const ends = { path, remotePort, localPort: 0 };
    do {
      const word = this.#shared.random.nextWord() >>> 0;
      ends.localPort = FIRST_EPHEMERAL_PORT + (word % EPHEMERAL_PORTS);
    } while (this.#table.find(ends));
    return this.#add(ends, handler);
  }

  /** Without an address, on all of ours. Returns the function that ends it. */
  listen(address: Uint8Array | undefined, port: number, accept: Accept): () => void {
    const key = listenerKey(address, port);
    if (this.#listeners.has(key)) throw errorWithCode('EADDRINUSE', `port ${port} is in use`);
    this.#listeners.set(key, accept);
    return () => {
      if (this.#listeners.get(key) === accept) this.#listeners.delete(key);
    };
  }

  /** Takes a whole, parsed packet for one of our addresses, whose checksum is right. Keeps nothing of it. */
  input(packet: Packet): void {
    const segment = this.#incoming;
    if (!segment.read(packet)) return void this.counters.malformed++;
    this.#shared.nowMs = this.options.now();
    const connection = this.#table.findFor(packet, segment.destinationPort, segment.sourcePort);
    if (connection?.mayBeReopenedBy(segment) === false)
      return connection.input(segment, packet.bytes);
    connection?.fail('ECONNABORTED');
    this.#inputUnknown(packet, segment);
  }

  /** An ICMP error that quotes the start of a segment of ours. A number is the path's new MTU. */
  icmp(
    path: Path,
    quoted: Uint8Array,
    error: number | 'EHOSTUNREACH' | 'ENETUNREACH' | 'ECONNREFUSED',
  ): void {
    if (quoted.length < QUOTED_BYTES) return void this.counters.malformed++;
    const view = new DataView(quoted.buffer, quoted.byteOffset, QUOTED_BYTES);
    const ends = { path, localPort: view.getUint16(0), remotePort: view.getUint16(2) };
    this.#table.find(ends)?.inputIcmp(view.getUint32(4), error);
  }

  abortAll(code: string, which: (path: Path) => boolean = () => true): void {
    for (const connection of this.#table.all) if (which(connection.path)) connection.fail(code);
  }

  /** Fires the timers, calls the handlers, and sends what is due. */
  run(): void {
    const nowMs = (this.#shared.nowMs = this.options.now());
    this.#isRunning = true;
    if (nowMs >= this.#scanAtMs) this.#scanDeadlines(nowMs);
    const working = this.#working;
    this.#working = new Set();
    for (const connection of working) {
      const { state } = connection;
      connection.run();
      // What its handler did is done, but a new state may be news for the handler.
      if (connection.state === state) this.#working.delete(connection);
      this.#keepDeadline(connection, nowMs);
    }
    this.#isRunning = false;
    this.options.wake(this.#working.size > 0 ? nowMs : this.#scanAtMs);
  }

  #inputUnknown(packet: Packet, segment: Segment): void {
    const path = pathOf(packet);
    const ends = { path, localPort: segment.destinationPort, remotePort: segment.sourcePort };
    if (!isOpening(segment) || !this.#listenerFor(ends)) {
      this.counters.no_connection++;
      return refuse(this.#shared, path, segment);
    }
    this.#makeRoomIn(this.#halfOpen, MAX_HALF_OPEN);
    if (this.size >= MAX_CONNECTIONS) {
      this.counters.over_limit++;
      return refuse(this.#shared, path, segment);
    }
    const connection = this.#add(ends);
    this.#halfOpen.add(connection);
    connection.input(segment, packet.bytes);
  }

  #listenerFor({ path, localPort }: Endpoints): Accept | undefined {
    return (
      this.#listeners.get(listenerKey(path.local, localPort)) ??
      this.#listeners.get(listenerKey(undefined, localPort))
    );
  }

  #add(ends: Endpoints, handler?: TcpHandler): TcpConnection {
    const connection = new TcpConnection(this.#shared, this.#owner, ends, handler);
    this.#table.add(connection);
    this.#owner.onWork(connection);
    return connection;
  }

  #makeRoomIn(connections: Set<TcpConnection>, limit: number): void {
    if (connections.size < limit) return;
    const [oldest] = connections;
    this.counters.over_limit++;
    oldest.fail('ENOBUFS');
  }

  readonly #owner: ConnectionOwner = {
    accept: (connection) => this.#listenerFor(connection)?.(connection),
    onWork: (connection) => {
      const isFirst = this.#working.size === 0 && !this.#isRunning;
      this.#working.add(connection);
      if (isFirst) this.options.wake(this.#shared.nowMs);
    },
    onState: (connection) => {
      const { state } = connection;
      if (state !== 'syn-received') this.#halfOpen.delete(connection);
      if (state === 'time-wait') {
        this.#makeRoomIn(this.#timeWait, MAX_TIME_WAIT);
        this.#timeWait.add(connection);
      } else if (state === 'closed') {
        this.#timeWait.delete(connection);
        this.#table.delete(connection);
      }
    },
  };

  #scanDeadlines(nowMs: number): void {
    this.#scanAtMs = Infinity;
    for (const connection of this.#timed) {
      if (connection.deadlineMs <= nowMs) this.#working.add(connection);
      else this.#scanBy(connection.deadlineMs, nowMs);
    }
  }

  #keepDeadline(connection: TcpConnection, nowMs: number): void {
    const { deadlineMs } = connection;
    if (deadlineMs > nowMs && deadlineMs !== Infinity) {
      this.#timed.add(connection);
      return this.#scanBy(deadlineMs, nowMs);
    }
    if (deadlineMs <= nowMs) this.#working.add(connection);
    this.#timed.delete(connection);
    if (this.#timed.size === 0) this.#scanAtMs = Infinity;
  }

  #scanBy(deadlineMs: number, nowMs: number): void {
    const stepMs = deadlineMs - nowMs > COARSE_FROM_MS ? COARSE_STEP_MS : 1;
    this.#scanAtMs = Math.min(this.#scanAtMs, Math.ceil(deadlineMs / stepMs) * stepMs);
  }
}

function listenerKey(address: Uint8Array | undefined, port: number): string {
  return `${address?.join('.') ?? 'any'}:${port}`;
}

function errorWithCode(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}
