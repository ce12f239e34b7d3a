// The outer side: the sockets that `daemon/packets/ports.ts` has opened, and which sends a packet.
import type { Family } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import type { Locks } from '../../ipsec/sad/locks.js';
import type { Dataplane } from './dataplane.js';
import { familyOfPacket, isPlainUdp, payloadStartOf } from './outer-header.js';
import { IPPROTO_RAW, newSocket } from './socket.js';
import type { Socket, SocketDescription, SocketEvents } from './socket.js';

/** Of peers that have been moved to a spare socket. The one moved longest ago comes back. */
const MAX_MOVED_PEERS = 4096;

export class Sockets {
  readonly #all = new Map<number, Socket>();
  readonly #ipv4 = new Senders();
  readonly #ipv6 = new Senders();

  constructor(
    private readonly dataplane: Dataplane,
    private readonly events: SocketEvents,
    private readonly locks?: Locks,
  ) {}

  attach(description: SocketDescription): void {
    const { fd, family, protocol, port, role } = description;
    const socket = newSocket(this.dataplane, description, this.events, this.locks);
    this.#all.set(fd, socket);
    if (role !== undefined) return;
    if (protocol === Protocol.Udp) this.#of(family).udp.set(port, new Sender(socket));
    if (protocol === IPPROTO_RAW) this.#of(family).raw = new Sender(socket);
  }

  /** Only for a socket with the role `help`. */
  detach(fd: number): void {
    this.#all.get(fd)?.detach();
    this.#all.delete(fd);
  }

  /** From now on a spare socket sends this peer's packets. */
  movePeer(remote: string, fd: number): void {
    const spare = this.#all.get(fd);
    if (spare === undefined) return;
    const { family, protocol, port } = spare.description;
    const { udp, raw } = this.#of(family);
    (protocol === Protocol.Udp ? udp.get(port) : raw)?.move(remote, spare);
  }

  /** Takes over an outer packet and sends it. */
  transmit(packet: Packet): void {
    this.dataplane.enqueue(packet, this.#senderOf(packet)?.socketFor(packet).outbox, 'send_failed');
  }

  tick(mayBeHelped: boolean): void {
    for (const socket of this.#all.values()) socket.tick(mayBeHelped);
  }

  drain(): void {
    for (const socket of this.#all.values()) this.dataplane.drain(socket);
  }

  detachAll(): void {
    for (const fd of this.#all.keys()) this.detach(fd);
    for (const senders of [this.#ipv4, this.#ipv6]) {
      senders.udp.clear();
      senders.raw = undefined;
      senders.hasWarned = true;
    }
  }

  #of(family: Family): Senders {
    return family === 4 ? this.#ipv4 : this.#ipv6;
  }

  #senderOf(packet: Packet): Sender | undefined {
    const family = familyOfPacket(packet);
    const senders = this.#of(family);
    const udp = isPlainUdp(packet)
      ? senders.udp.get(packet.view.getUint16(payloadStartOf(packet)))
      : undefined;
    if (udp !== undefined) return udp;
    if (senders.raw === undefined && !senders.hasWarned) {
      senders.hasWarned = true;
      this.dataplane.options.log.warn(
        `Outer IPv${family} fragments are dropped, since they need a raw socket and so CAP_NET_RAW.`,
      );
    }
    return senders.raw;
  }
}

class Senders {
  readonly udp = new Map<number, Sender>();
  /** ESP in UDP needs it only for fragments, and so runs without the privilege. */
  raw: Sender | undefined = undefined;
  hasWarned = false;
}

/**
 * A packet counts against its socket's buffer until it has left the link's queue. So a peer behind
 * a congested link is moved to a spare socket, and the usual one has room for the others.
 */
class Sender {
  readonly #moved = new Map<string, Socket>();

  constructor(private readonly usual: Socket) {}

  socketFor(packet: Packet): Socket {
    if (this.#moved.size === 0) return this.usual;
    return this.#moved.get(packet.sa.child?.path.remote ?? '') ?? this.usual;
  }

  move(remote: string, spare: Socket): void {
    this.#moveBack(remote);
    const [oldest] = this.#moved.keys();
    if (this.#moved.size === MAX_MOVED_PEERS) this.#moveBack(oldest);
    this.#moved.set(remote, spare);
    spare.peers += 1;
  }

  #moveBack(remote: string): void {
    const spare = this.#moved.get(remote);
    if (spare) spare.peers -= 1;
    this.#moved.delete(remote);
  }
}
