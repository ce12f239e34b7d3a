// The sockets of both families, and which of them sends a given packet.
import type { Family } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { AhErrorReceiver } from './ah-errors.js';
import type { DataplaneContext } from './context.js';
import type { Outbox } from './outbox.js';
import { familyOfPacket, isPlainUdp, payloadStartOf } from './outer-header.js';
import { RawReceiver, RawSender } from './raw-socket.js';
import type { Socket } from './socket.js';
import { UdpSocket } from './udp-socket.js';

class FamilySockets {
  readonly udp = new Map<number, UdpSocket>();
  readonly raw = new Map<number, Socket>();
  sender: RawSender | undefined;
  /** Whether to open the sender when a packet needs it. That is tried once. */
  mayOpenSender = true;

  constructor(readonly family: Family) {}
}

export class SocketSet {
  readonly #ipv4 = new FamilySockets(4);
  readonly #ipv6 = new FamilySockets(6);

  constructor(private readonly context: DataplaneContext) {}

  openUdp(port: number): void {
    this.#openInEachFamily(({ family, udp }) => {
      if (!udp.has(port)) udp.set(port, new UdpSocket(this.context, family, port));
    });
  }

  openRaw(protocol: number): void {
    this.#openInEachFamily((sockets) => {
      const { family, raw } = sockets;
      sockets.sender ??= new RawSender(this.context, family);
      if (!raw.has(protocol)) raw.set(protocol, new RawReceiver(this.context, family, protocol));
      if (family === 6 && protocol === Protocol.Ah && !raw.has(Protocol.Icmpv6)) {
        raw.set(Protocol.Icmpv6, new AhErrorReceiver(this.context));
      }
    });
  }

  udp(family: Family, port: number): UdpSocket | undefined {
    return this.#of(family).udp.get(port);
  }

  outboxFor(packet: Packet): Outbox | undefined {
    const sockets = this.#of(familyOfPacket(packet));
    if (isPlainUdp(packet)) {
      const socket = sockets.udp.get(packet.view.getUint16(payloadStartOf(packet)));
      if (socket !== undefined) return socket.outbox;
    }
    if (sockets.sender === undefined && sockets.mayOpenSender) this.#openSenderLate(sockets);
    return sockets.sender?.outbox;
  }

  countKernelDrops(): void {
    for (const socket of this.#receivers()) socket.countKernelDrops();
  }

  close(): void {
    for (const socket of this.#receivers()) socket.close();
    for (const sockets of [this.#ipv4, this.#ipv6]) {
      sockets.sender?.close();
      sockets.sender = undefined;
      sockets.mayOpenSender = false;
      sockets.udp.clear();
      sockets.raw.clear();
    }
  }

  #of(family: Family): FamilySockets {
    return family === 4 ? this.#ipv4 : this.#ipv6;
  }

  #receivers(): Socket[] {
    return [this.#ipv4, this.#ipv6].flatMap(({ udp, raw }) => [...udp.values(), ...raw.values()]);
  }

  #openInEachFamily(open: (sockets: FamilySockets) => void): void {
    open(this.#ipv4);
    unlessFamilyIsMissing(() => open(this.#ipv6));
  }

  /** ESP in UDP needs a raw socket only for fragments, so it starts without the privilege. */
  #openSenderLate(sockets: FamilySockets): void {
    sockets.mayOpenSender = false;
    try {
      sockets.sender = new RawSender(this.context, sockets.family);
    } catch (error) {
      this.context.log.warn(
        `Outer IPv${sockets.family} fragments are dropped, since they need a raw socket and so ` +
          `CAP_NET_RAW (${(error as Error).message}).`,
      );
    }
  }
}

/** A kernel may have been built or started without IPv6. */
export function unlessFamilyIsMissing<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EAFNOSUPPORT') return undefined;
    throw error;
  }
}
