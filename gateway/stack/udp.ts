// UDP sockets (RFC 768).
import { randomInt } from 'node:crypto';
import type { DropCounters, Verdict } from '../../ipsec/drops.js';
import { bytesToAddress } from '../../ipsec/ip/address.js';
import { UDP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { NetworkError } from './errors.js';
import { pathOf } from './ip.js';
import type { Ip } from './ip.js';
import type { Path } from './tcp/tcp.js';

export const MAX_UDP_SOCKETS = 4096;
/** The dynamic range (RFC 6335 §6). */
export const FIRST_DYNAMIC_PORT = 49152;
const PORTS = 65536;
/** What both versions of IP can carry. */
const MAX_DATAGRAM_BYTES = 65507;
const ANY_ADDRESS = '*';

/** The far end of a datagram, and our address towards it. */
export interface Destination {
  readonly path: Path;
  readonly port: number;
}

export interface UdpHandler {
  onDatagram(data: Buffer, from: Destination): void;
  /** An ICMP error has come about a datagram to `to`. */
  onError?(code: string, to: Destination): void;
}

export interface UdpSocket {
  /** A datagram that is too large, or finds no room, is dropped and counted. */
  send(data: Uint8Array, to: Destination): void;
  close(): void;
}

export class Udp {
  /** By address and port. */
  readonly #handlers = new Map<string, UdpHandler>();

  constructor(
    private readonly ip: Ip,
    private readonly drops: DropCounters,
  ) {}

  /** Without `at`, it takes a random port (RFC 6056) on all our addresses. */
  open(handler: UdpHandler, at?: { address?: string; port: number }): UdpSocket {
    if (this.#handlers.size === MAX_UDP_SOCKETS)
      throw new NetworkError('ENOBUFS', `${MAX_UDP_SOCKETS} UDP sockets are open already`);
    const port = at?.port ?? this.#freePort();
    const key = `${at?.address ?? ANY_ADDRESS} ${port}`;
    if (this.#handlers.has(key)) throw new NetworkError('EADDRINUSE', `UDP port ${port} is in use`);
    this.#handlers.set(key, handler);
    const isOpen = (): boolean => this.#handlers.get(key) === handler;
    return {
      send: (data, to) => void (isOpen() && this.#send(port, data, to)),
      close: () => void (isOpen() && this.#handlers.delete(key)),
    };
  }

  input(packet: Packet): Verdict {
    const { bytes, view, payloadStart, end } = packet;
    if (end - payloadStart < UDP_HEADER_BYTES) return 'truncated';
    const length = view.getUint16(payloadStart + 4);
    if (length < UDP_HEADER_BYTES || length > end - payloadStart) return 'truncated';
    const path = pathOf(packet);
    const handler = this.#find(path, view.getUint16(payloadStart + 2));
    if (handler === undefined) return 'no_listener';
    const data = Buffer.from(
      bytes.subarray(payloadStart + UDP_HEADER_BYTES, payloadStart + length),
    );
    handler.onDatagram(data, { path, port: view.getUint16(payloadStart) });
    return 'pass';
  }

  icmp(path: Path, quoted: Uint8Array, error: string | number): void {
    const header = Buffer.from(quoted.subarray(0, UDP_HEADER_BYTES));
    const handler = this.#find(path, header.readUInt16BE(0));
    if (typeof error === 'string')
      handler?.onError?.(error, { path, port: header.readUInt16BE(2) });
  }

  #find({ local }: Path, port: number): UdpHandler | undefined {
    return (
      this.#handlers.get(`${bytesToAddress(local)} ${port}`) ??
      this.#handlers.get(`${ANY_ADDRESS} ${port}`)
    );
  }

  /** At most a quarter of them are in use. */
  #freePort(): number {
    let port = randomInt(FIRST_DYNAMIC_PORT, PORTS);
    while (this.#handlers.has(`${ANY_ADDRESS} ${port}`))
      port = randomInt(FIRST_DYNAMIC_PORT, PORTS);
    return port;
  }

  #send(localPort: number, data: Uint8Array, { path, port }: Destination): void {
    if (data.length > MAX_DATAGRAM_BYTES) return void this.drops.too_big++;
    const packet = this.ip.prepare(path, Protocol.Udp, UDP_HEADER_BYTES + data.length);
    if (packet === undefined) return void this.drops.send_queue_full++;
    const { bytes, view, payloadStart } = packet;
    view.setUint16(payloadStart, localPort);
    view.setUint16(payloadStart + 2, port);
    view.setUint16(payloadStart + 4, UDP_HEADER_BYTES + data.length);
    bytes.set(data, payloadStart + UDP_HEADER_BYTES);
    this.ip.send(packet);
  }
}

/** One text for each far address and port. */
export function keyOf({ path, port }: Destination): string {
  return `${bytesToAddress(path.remote)} ${port}`;
}
