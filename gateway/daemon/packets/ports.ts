// Opens the gateway's sockets. Those of ESP and AH go to the packet threads, and IKE's are read here,
// so that a flood of IKE fills no queue that ESP waits in.
import { closeSync } from 'node:fs';
import type { DropCounters } from '../../../ipsec/drops.js';
import type { Datagram } from '../../../ipsec/ike/api.js';
import { addressToBytes, familyOf } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { IKE_PORT, NAT_T_PORT, Protocol } from '../../../ipsec/ip/protocols.js';
import { PacketPool } from '../../../ipsec/packet.js';
import type { Packet } from '../../../ipsec/packet.js';
import { MAX_BATCH_PACKETS, unlessFamilyIsMissing } from '../../dataplane/addon.js';
import { Dataplane } from '../../dataplane/dataplane.js';
import { IPPROTO_RAW, PACKET_TOO_BIG } from '../../dataplane/socket.js';
import type { SocketDescription } from '../../dataplane/socket.js';
import { Sockets } from '../../dataplane/sockets.js';
import { newTurnMemory } from '../../dataplane/turns.js';
import { codeOf, Failure } from '../../failure.js';
import type { PacketThreads } from './packet-threads.js';

/** For each of a thread's sending sockets. Further congested peers share them. */
const MAX_SPARES = 16;

export interface OpenPortsOptions {
  readonly thread: Pick<PacketThreads, 'count' | 'first' | 'sendTo' | 'offer'>;
  readonly drops: DropCounters;
  /** The firewall mark on all that we send, or 0 for none. */
  readonly mark: number;
  readonly offload: boolean;
  /** Without privileges: the port that stands in for 4500, as if behind a NAT. No socket is raw. */
  readonly ordinaryPort?: number;
  readonly onDatagram: (datagram: Datagram) => void;
}

type Kind = Pick<SocketDescription, 'family' | 'protocol' | 'port'>;

interface OpenSocket extends SocketDescription {
  /** A number is a packet thread's. */
  readonly reader: 'control' | 'nobody' | number;
  isAttached: boolean;
  countedDrops: number;
}

export class OpenPorts {
  readonly #options: OpenPortsOptions;
  readonly #dataplane: Dataplane;
  readonly #ikeSockets: Sockets;
  readonly #open: OpenSocket[] = [];
  /** How many threads have sockets of their own. Each gets the packets of a share of the peers. */
  #shares: number;
  #peersMoved = 0;

  constructor(options: OpenPortsOptions) {
    const { thread, drops, offload, onDatagram } = (this.#options = options);
    this.#shares = thread.count;
    const packets = MAX_BATCH_PACKETS;
    const pool = new PacketPool({ packets, largePackets: packets, shared: false });
    const passOn = (packet: Packet): void => {
      const bytes = packet.bytes.slice(packet.start, packet.end);
      if (!thread.first.offer({ kind: 'input', bytes })) drops.receive_queue_full++;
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
    const { ordinaryPort } = this.#options;
    if (ordinaryPort !== undefined) {
      const problem = `UDP port ${ordinaryPort} cannot be used; set "udp_port" to a free one above 1023`;
      const messages = { EADDRINUSE: problem, EACCES: problem };
      return inEachFamily((family) => this.#openUdp(family, NAT_T_PORT), messages);
    }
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

  /** Gives further threads sockets like the first one's. If it throws, all packets go where they did. */
  divide(shares: number): void {
    const kinds = this.#open.filter(({ reader, role }) => reader === 0 && role === undefined);
    const divided = kinds.filter(({ protocol }) => protocol !== Protocol.Icmpv6);
    for (const kind of divided) this.#openShares(kind, shares);
    this.#shares = shares;
    for (const kind of divided) this.#steer(kind);
  }

  /** Starts reading those that are new, or gives new packet threads those that the last had. */
  attach(isThreadNew = false): void {
    for (const socket of this.#open.filter(({ isAttached }) => isAttached === isThreadNew)) {
      if (socket.reader === 'control' && !isThreadNew) this.#ikeSockets.attach(socket);
      this.#giveToThread(socket);
    }
  }

  /** Gives a peer that fills the buffer of a thread's socket another to send on. */
  movePeer(thread: number, kind: Kind, remote: string): void {
    const spares = this.#allOf(kind).filter(({ reader, role }) => reader === thread && role);
    let spare: OpenSocket | undefined = spares[this.#peersMoved++ % spares.length];
    try {
      if (spares.length < MAX_SPARES)
        spare = this.#add(kind, thread, this.#openLike(kind), 'spare');
    } catch (error) {
      // Without a free descriptor it shares a spare, or stays where it is.
      if (codeOf(error) === undefined) throw error;
    }
    if (spare === undefined) return;
    if (!spare.isAttached) this.#giveToThread(spare);
    this.#options.thread.sendTo(thread, { kind: 'move-peer', remote, fd: spare.fd });
  }

  sendDatagram({ bytes, local, remote, isProbe = false }: Datagram): void {
    const socket = this.#find(
      { family: familyOf(remote.address), protocol: Protocol.Udp, port: local.port },
      'control',
    );
    const [from, to] = [local.address, remote.address].map(addressToBytes);
    const isSent =
      socket &&
      this.#dataplane.io.sendDatagram(socket.fd, bytes, from, to, remote.port, Number(isProbe));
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

  #giveToThread(socket: OpenSocket): void {
    const { fd, family, protocol, port, role, reader } = socket;
    socket.isAttached = true;
    if (typeof reader !== 'number') return;
    const description = { fd, family, protocol, port, role, turns: newTurnMemory() };
    this.#options.thread.sendTo(reader, { kind: 'attach-socket', socket: description });
  }

  #openUdp(family: Family, port: number): void {
    const kind = { family, protocol: Protocol.Udp, port };
    const { mark, ordinaryPort = port } = this.#options;
    this.#keep(kind, 'control', () => this.#dataplane.io.openUdp(family, ordinaryPort, mark));
    if (port !== IKE_PORT) this.#openDivided(kind);
  }

  #openRaw(family: Family, protocol: number): void {
    const { io } = this.#dataplane;
    const kind = { family, protocol, port: 0 };
    this.#openSender(family);
    this.#openDivided(kind);
    // When no socket has room for a packet, the kernel tells its sender "protocol unreachable".
    // This one discards everything, so it always has room.
    this.#keep(kind, 'nobody', () => io.openRaw(family, protocol, this.#options.mark, 1));
    if (family === 6 && protocol === Protocol.Ah)
      this.#keep({ ...kind, protocol: Protocol.Icmpv6 }, 0, () => io.openIcmpv6(PACKET_TOO_BIG));
  }

  #openSender(family: Family): void {
    this.#openDivided({ family, protocol: IPPROTO_RAW, port: 0 });
  }

  #openDivided(kind: Kind): void {
    if (this.#find(kind, this.#shares - 1)) return;
    this.#openShares(kind, this.#shares);
    this.#steer(kind);
  }

  #openShares(kind: Kind, shares: number): void {
    for (let thread = 0; thread < shares; thread++)
      this.#keep(kind, thread, () => this.#openLike(kind));
  }

  /** It receives nothing until it is steered to. */
  #openLike(kind: Kind): number {
    const { io } = this.#dataplane;
    const { family, protocol, port } = kind;
    const { mark, ordinaryPort = port } = this.#options;
    const ike = this.#find(kind, 'control');
    if (ike) return io.openEspBeside(ike.fd, family, ordinaryPort, mark);
    const fd = io.openRaw(family, protocol, mark, protocol === IPPROTO_RAW ? 1 : 0);
    io.steerRaw(fd, family, 1, 1);
    return fd;
  }

  #steer(kind: Kind): void {
    const { io } = this.#dataplane;
    const { family, protocol } = kind;
    const sockets = this.#allOf(kind);
    if (protocol === Protocol.Udp) {
      const further = sockets.findIndex(({ reader }) => reader === 1);
      io.steerUdp(sockets[0].fd, family, this.#shares, further);
    } else if (protocol !== IPPROTO_RAW) {
      for (const { fd, reader } of sockets)
        if (typeof reader === 'number') io.steerRaw(fd, family, this.#shares, reader);
    }
  }

  /** Opens such a socket if there is none. */
  #keep(kind: Kind, reader: OpenSocket['reader'], open: () => number): void {
    if (!this.#find(kind, reader)) this.#add(kind, reader, open());
  }

  #add(kind: Kind, reader: OpenSocket['reader'], fd: number, role?: 'spare'): OpenSocket {
    const { family, protocol, port } = kind;
    const socket = { fd, family, protocol, port, role, reader, isAttached: false, countedDrops: 0 };
    this.#open.push(socket);
    return socket;
  }

  /** A spare comes after the socket that it relieves, and so is never found. */
  #find(kind: Kind, reader: OpenSocket['reader']): OpenSocket | undefined {
    return this.#allOf(kind).find((one) => one.reader === reader);
  }

  /** In the order in which they were opened. */
  #allOf({ family, protocol, port }: Kind): OpenSocket[] {
    return this.#open.filter(
      (one) => one.family === family && one.protocol === protocol && one.port === port,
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
