// Finds a connection by its addresses and ports, with no allocation for a packet.
import { addressLength, sourceOffset } from '../../../ipsec/ip/header.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { Endpoints } from './wire.js';

const FNV_PRIME = 0x01000193;

export class ConnectionTable<Connection extends Endpoints> {
  readonly all = new Set<Connection>();
  readonly #buckets = new Map<number, Connection[]>();

  /** The seed keeps a peer from choosing ports that share a bucket. */
  constructor(private readonly seed: number) {}

  add(connection: Connection): void {
    const key = this.#keyOf(connection);
    this.all.add(connection);
    this.#buckets.set(key, [...(this.#buckets.get(key) ?? []), connection]);
  }

  delete(connection: Connection): void {
    const key = this.#keyOf(connection);
    const rest = this.#buckets.get(key)?.filter((other) => other !== connection) ?? [];
    this.all.delete(connection);
    if (rest.length > 0) this.#buckets.set(key, rest);
    else this.#buckets.delete(key);
  }

  find({ path, localPort, remotePort }: Endpoints): Connection | undefined {
    const addresses = Buffer.concat([path.remote, path.local]);
    return this.#find(addresses, 0, path.local.length, localPort, remotePort);
  }

  /** For a packet that has come. */
  findFor(packet: Packet, localPort: number, remotePort: number): Connection | undefined {
    const { bytes, start, family } = packet;
    const at = start + sourceOffset(family);
    return this.#find(bytes, at, addressLength(family), localPort, remotePort);
  }

  /** The remote address is at `at`, and the local one follows it. */
  #find(
    bytes: Uint8Array,
    at: number,
    length: number,
    localPort: number,
    remotePort: number,
  ): Connection | undefined {
    const bucket = this.#buckets.get(this.#key(bytes, at, length, localPort, remotePort));
    if (bucket === undefined) return undefined;
    for (const connection of bucket) {
      const { local, remote } = connection.path;
      if (connection.localPort !== localPort || connection.remotePort !== remotePort) continue;
      if (local.length !== length) continue;
      if (isAt(bytes, at, remote) && isAt(bytes, at + length, local)) return connection;
    }
    return undefined;
  }

  #keyOf({ path: { remote }, localPort, remotePort }: Endpoints): number {
    return this.#key(remote, 0, remote.length, localPort, remotePort);
  }

  #key(
    remote: Uint8Array,
    at: number,
    length: number,
    localPort: number,
    remotePort: number,
  ): number {
    let hash = Math.imul(Math.imul(this.seed ^ localPort, FNV_PRIME) ^ remotePort, FNV_PRIME);
    for (let index = at; index < at + length; index++) {
      hash = Math.imul(hash ^ remote[index], FNV_PRIME);
    }
    return hash >> 2;
  }
}

function isAt(bytes: Uint8Array, at: number, address: Uint8Array): boolean {
  for (let index = 0; index < address.length; index++) {
    if (bytes[at + index] !== address[index]) return false;
  }
  return true;
}
