// Opens the gateway's sockets. Those of ESP and AH go to the packet thread, and IKE's are read here,
// so that a flood of IKE fills no queue that ESP waits in.
import { closeSync } from 'node:fs';
import type { DropCounters } from '../../../ipsec/drops.js';
import type { Datagram } from '../../../ipsec/ike/api.js';
import { addressToBytes, familyOf } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { IKE_PORT, Protocol } from '../../../ipsec/ip/protocols.js';
import { PacketPool } from '../../../ipsec/packet.js';
import type { Packet } from '../../../ipsec/packet.js';
import { MAX_BATCH_PACKETS, unlessFamilyIsMissing } from '../../dataplane/addon.js';
import { Dataplane } from '../../dataplane/dataplane.js';
import { IPPROTO_RAW, PACKET_TOO_BIG, Sockets } from '../../dataplane/sockets.js';
import type { SocketDescription } from '../../dataplane/sockets.js';
import { codeOf, Failure } from '../../failure.js';
import type { PacketThread } from './packet-thread.js';

export interface OpenPortsOptions {
  readonly thread: Pick<PacketThread, 'send' | 'offer'>;
  readonly drops: DropCounters;
  /** The firewall mark on all that we send, or 0 for none. */
  readonly mark: number;
  readonly offload: boolean;
  readonly onDatagram: (datagram: Datagram) => void;
}

interface OpenSocket extends SocketDescription {
  readonly reader: 'control' | 'packets' | 'nobody';
  isAttached: boolean;
  countedDrops: number;
}

export class OpenPorts {
  readonly #options: OpenPortsOptions;
  readonly #dataplane: Dataplane;
  readonly #ikeSockets: Sockets;
  readonly #open: OpenSocket[] = [];

  constructor(options: OpenPortsOptions) {
    const { thread, drops, offload, onDatagram } = (this.#options = options);
    const packets = MAX_BATCH_PACKETS;
    const pool = new PacketPool({ packets, largePackets: packets, shared: false });
    const passOn = (packet: Packet): void => {
      const bytes = packet.bytes.slice(packet.start, packet.end);
      if (!thread.offer({ kind: 'input', bytes })) drops.receive_queue_full++;
      pool.release(packet);
    };
    // The kernel asks either socket of a port whether to merge, so both say the same. The packet
    // thread reports a refusal.
    const log = { warn: () => undefined };
    const engine = { input: passOn, output: passOn };
    this.#dataplane = new Dataplane({ pool, drops, offload, log, engine });
    this.#ikeSockets = new Sockets(this.#dataplane, {
      onDatagram,
      onSizeReport: (report) => thread.offer({ kind: 'size-report', report }),
    });
  }

  /** Opens what is not open yet. Packets stay in the kernel's queue until `attach`. */
  open(udpPorts: readonly number[], rawProtocols: readonly number[]): void {
    for (const port of udpPorts) {
      inEachFamily((family) => this.#openUdp(family, port), {
        EADDRINUSE: `UDP port ${port} is in use; stop the other IPsec daemon, or give the container a network of its own instead of --network host`,
        EACCES: `UDP port ${port} needs the NET_BIND_SERVICE capability; run as root, or start the container with --cap-add NET_BIND_SERVICE`,
      });
    }
    for (const protocol of rawProtocols) {
      inEachFamily((family) => this.#openRaw(family, protocol), {
        EPERM: `IP protocol ${protocol} needs the NET_RAW capability; run as root, or start the container with --cap-add NET_RAW`,
      });
    }
    try {
      if (udpPorts.length > 0) inEachFamily((family) => this.#openSender(family), {});
    } catch (error) {
      // ESP in UDP needs this one only for fragments.
      if (codeOf(error) !== 'EPERM') throw error;
    }
  }

  /** Starts reading those that are new, or gives a new packet thread those that the last had. */
  attach(isThreadNew = false): void {
    for (const socket of this.#open.filter(({ isAttached }) => isAttached === isThreadNew)) {
      const { fd, family, protocol, port, reader } = socket;
      socket.isAttached = true;
      if (reader === 'control' && !isThreadNew) this.#ikeSockets.attach(socket);
      if (reader === 'packets')
        this.#options.thread.send({
          kind: 'attach-socket',
          socket: { fd, family, protocol, port },
        });
    }
  }

  sendDatagram({ bytes, local, remote }: Datagram): void {
    const socket = this.#find(familyOf(remote.address), Protocol.Udp, local.port, 'control');
    const [from, to] = [local.address, remote.address].map(addressToBytes);
    const isSent =
      socket && this.#dataplane.io.sendDatagram(socket.fd, bytes, from, to, remote.port);
    if (!isSent) this.#options.drops.send_failed++;
  }

  /** Brings `receive_queue_full` up to date. The kernel counts those drops, and must be asked. */
  countKernelDrops(): void {
    for (const socket of this.#open) {
      if (socket.reader === 'nobody' || socket.protocol === IPPROTO_RAW) continue;
      const total = this.#dataplane.io.countSocketDrops(socket.fd);
      this.#options.drops.receive_queue_full += (total - socket.countedDrops) >>> 0;
      socket.countedDrops = total;
    }
  }

  /** Only once the packet thread has ended. */
  close(): void {
    this.#ikeSockets.detachAll();
    for (const { fd } of this.#open.splice(0)) closeSync(fd);
  }

  #openUdp(family: Family, port: number): void {
    const { io } = this.#dataplane;
    const { mark } = this.#options;
    const udp = [family, Protocol.Udp, port] as const;
    const ike = this.#keep(...udp, 'control', () => io.openUdp(family, port, mark));
    if (port === IKE_PORT) return;
    this.#keep(...udp, 'packets', () => io.openEspBeside(ike, family, port, mark));
  }

  #openRaw(family: Family, protocol: number): void {
    const { io } = this.#dataplane;
    const { mark } = this.#options;
    this.#openSender(family);
    this.#keep(family, protocol, 0, 'packets', () => io.openRaw(family, protocol, mark, 0));
    // When no socket has room for a packet, the kernel tells its sender "protocol unreachable".
    // This one discards everything, so it always has room.
    this.#keep(family, protocol, 0, 'nobody', () => io.openRaw(family, protocol, mark, 1));
    if (family === 6 && protocol === Protocol.Ah)
      this.#keep(family, Protocol.Icmpv6, 0, 'packets', () => io.openIcmpv6(PACKET_TOO_BIG));
  }

  #openSender(family: Family): void {
    this.#keep(family, IPPROTO_RAW, 0, 'packets', () =>
      this.#dataplane.io.openRaw(family, IPPROTO_RAW, this.#options.mark, 1),
    );
  }

  /** Returns the descriptor of such a socket, which it opens if there is none. */
  #keep(
    family: Family,
    protocol: number,
    port: number,
    reader: OpenSocket['reader'],
    open: () => number,
  ): number {
    const known = this.#find(family, protocol, port, reader);
    if (known) return known.fd;
    const fd = open();
    this.#open.push({ fd, family, protocol, port, reader, isAttached: false, countedDrops: 0 });
    return fd;
  }

  #find(
    family: Family,
    protocol: number,
    port: number,
    reader: OpenSocket['reader'],
  ): OpenSocket | undefined {
    return this.#open.find(
      (one) =>
        one.family === family &&
        one.protocol === protocol &&
        one.port === port &&
        one.reader === reader,
    );
  }
}

/** Gives the system errors that `open` is known to raise a message with a fix. */
function inEachFamily(
  open: (family: Family) => void,
  messages: Partial<Record<string, string>>,
): void {
  try {
    open(4);
    unlessFamilyIsMissing(() => open(6));
  } catch (error) {
    const message = messages[codeOf(error) ?? ''];
    throw message === undefined ? error : new Failure(message);
  }
}
