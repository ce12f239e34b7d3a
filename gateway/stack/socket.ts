// A TCP connection of the stack as a stream, with those parts of `net.Socket` that libraries use.
import type { AddressInfo } from 'node:net';
import { Duplex } from 'node:stream';
import { bytesToAddress } from '../../ipsec/ip/address.js';
import { NetworkError } from './errors.js';
import type { TcpConnection, TcpHandler } from './tcp/connection.js';

export interface ConnectOptions {
  /** An address or a name. */
  readonly host?: string | null;
  readonly port?: number | string | null;
}

/** @internal Opens a connection that reports to `handler`. */
export type Dial = (host: string, port: number, handler: TcpHandler) => Promise<TcpConnection>;

/** @internal Whoever closes a tunnel needs no error for each connection that was left. */
export const CLOSED_BY_OWNER = 'ECANCELED';
/** How long the peer may take to finish a connection that we have closed. */
const LINGER_MS = 60_000;
const DEFAULT_KEEPALIVE_MS = 7_200_000;
const WHY: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'was refused',
  ECONNRESET: 'was reset',
  ETIMEDOUT: 'timed out',
  ECONNABORTED: 'was ended, since its tunnel is gone',
};

export class TunnelSocket extends Duplex {
  connecting = false;
  bytesRead = 0;
  bytesWritten = 0;
  timeout?: number;
  readonly #dial?: Dial;
  #connection?: TcpConnection;
  #write?: { bytes: Uint8Array; readonly done: (error?: Error) => void };
  #wantsData = false;
  #isClosed = false;
  #keepAliveMs = 0;
  /** For `setTimeout` while the stream lives, and for lingering afterwards. */
  #timer?: NodeJS.Timeout;

  /** @internal */
  constructor(dial?: Dial, allowHalfOpen = false) {
    super({ allowHalfOpen });
    this.#dial = dial;
  }

  get localAddress(): string | undefined {
    return this.#connection && bytesToAddress(this.#connection.path.local);
  }

  get localPort(): number | undefined {
    return this.#connection?.localPort;
  }

  get remoteAddress(): string | undefined {
    return this.#connection && bytesToAddress(this.#connection.path.remote);
  }

  get remotePort(): number | undefined {
    return this.#connection?.remotePort;
  }

  get remoteFamily(): string | undefined {
    return this.#connection && (this.#connection.path.remote.length === 4 ? 'IPv4' : 'IPv6');
  }

  address(): Partial<AddressInfo> {
    return { address: this.localAddress, port: this.localPort, family: this.remoteFamily };
  }

  /** Emits `connect`, or `error`. What is written meanwhile waits. */
  connect(port: number, host: string): this;
  connect(options: ConnectOptions): this;
  connect(target: number | ConnectOptions, name?: string): this {
    const { host, port } = typeof target === 'object' ? target : { host: name, port: target };
    if (this.#dial === undefined || this.connecting || this.#connection)
      throw new NetworkError('EISCONN', 'this socket is connected already');
    this.connecting = true;
    this.#dial(host ?? '', Number(port), this.#handler).then(
      (connection) => (this.destroyed ? connection.abort() : this.adopt(connection)),
      (error: Error) => this.destroy(error),
    );
    return this;
  }

  /** Emits `timeout` after this long without data in either direction. 0 turns that off. */
  setTimeout(ms: number, onTimeout?: () => void): this {
    if (this.destroyed) return this;
    clearTimeout(this.#timer);
    this.timeout = ms;
    this.#timer = ms > 0 ? setTimeout(() => this.emit('timeout'), ms).unref() : undefined;
    if (onTimeout) this[ms > 0 ? 'once' : 'off']('timeout', onTimeout);
    return this;
  }

  setKeepAlive(isOn = false, idleMs = 0): this {
    this.#keepAliveMs = isOn ? idleMs || DEFAULT_KEEPALIVE_MS : 0;
    this.#connection?.setKeepAlive(this.#keepAliveMs);
    return this;
  }

  /** Nothing is ever delayed. */
  setNoDelay(): this {
    return this;
  }

  /** It is the tunnel that keeps the process alive, until it is closed. */
  ref(): this {
    return this;
  }

  unref(): this {
    return this;
  }

  destroySoon(): void {
    if (this.writableFinished) this.destroy();
    else this.end(() => this.destroy());
  }

  resetAndDestroy(): this {
    this.#abort();
    return this.destroy();
  }

  /** @internal */
  adopt(connection: TcpConnection): TcpHandler {
    this.#connection = connection;
    connection.setKeepAlive(this.#keepAliveMs);
    this.#push();
    if (this.writableFinished) connection.end();
    return this.#handler;
  }

  override _read(): void {
    this.#wantsData = true;
    this.#pull();
  }

  override _write(bytes: Buffer, _encoding: string, done: (error?: Error) => void): void {
    this.#write = { bytes, done };
    this.#push();
  }

  override _final(done: () => void): void {
    this.#connection?.end();
    done();
  }

  /** As with `close(2)`, what was written still arrives, unless the peer sends more. */
  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (error || this.connecting || this.#connection?.read()) this.#abort();
    if (this.#connection && !this.#isClosed) {
      this.#connection.end();
      this.#timer = setTimeout(() => this.#abort(), LINGER_MS).unref();
    }
    this.connecting = false;
    const write = this.#write;
    this.#write = undefined;
    write?.done(error ?? new NetworkError('ECANCELED', 'the socket was closed'));
    done(error);
  }

  readonly #handler: TcpHandler = {
    onOpen: () => {
      this.connecting = false;
      this.emit('connect');
      this.emit('ready');
      // As a `net.Socket` does, so that its end is noticed even if nothing reads.
      if (!this.isPaused()) this.read(0);
    },
    onReadable: () => {
      if (!this.destroyed) this.#pull();
      else if (this.#connection?.read()) this.#abort();
    },
    onWritable: () => this.#push(),
    onClose: (code) => {
      this.#isClosed = true;
      if (this.destroyed) return clearTimeout(this.#timer);
      if (code === undefined) return;
      if (code === CLOSED_BY_OWNER && !this.connecting) return void this.destroy();
      const to = `${this.remoteAddress} port ${this.remotePort}`;
      this.destroy(new NetworkError(code, `the connection to ${to} ${WHY[code] ?? 'failed'}`));
    },
  };

  #abort(): void {
    this.#connection?.abort();
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  /** Only reading opens the window, so a stream that is full stops the sender. */
  #pull(): void {
    while (this.#wantsData && this.#connection && !this.destroyed) {
      const data = this.#connection.read();
      if (data === undefined && !this.#connection.hasEnded) return;
      this.#wantsData = false;
      if (data === undefined) return void this.push(null);
      this.bytesRead += data.length;
      this.#timer?.refresh();
      if (this.push(data)) this.#wantsData = true;
    }
  }

  #push(): void {
    const write = this.#write;
    if (write === undefined || this.#connection === undefined) return;
    const count = this.#connection.write(write.bytes);
    this.bytesWritten += count;
    this.#timer?.refresh();
    if (count < write.bytes.length) return void (write.bytes = write.bytes.subarray(count));
    this.#write = undefined;
    write.done();
  }
}
