// The packet path as the control thread sees it: the packet threads, and all that they are given and count.
import { randomFillSync } from 'node:crypto';
import type { Config } from '../../../config/model.js';
import { newDropCounters } from '../../../ipsec/drops.js';
import type { DropCounters, DropReason } from '../../../ipsec/drops.js';
import type { Datagram, StrayPacket } from '../../../ipsec/ike/api.js';
import type { InstalledChild, KeyingEvents, Policy } from '../../../ipsec/keying.js';
import { KeyingClient } from '../../../ipsec/keying/client.js';
import { copyBytesIn } from '../../../ocf/key-bytes.js';
import { DropLog } from '../../dataplane/drop-log.js';
import { dropCountersIn } from '../../dataplane/messages.js';
import type { Queries } from '../../dataplane/messages.js';
import { messageOf } from '../../failure.js';
import { CaptureDirection } from '../../tools/pcap/capture-blocks.js';
import { Interfaces } from './interfaces.js';
import type { PacketSource } from './interfaces.js';
import type { Log } from '../log.js';
import type { PassedEvent } from './packet-thread.js';
import { PacketThreads } from './packet-threads.js';
import { OpenPorts } from './ports.js';
import { cryptoForPackets, GatewayProducers } from './producers.js';
import { SocketHelpers } from './socket-helpers.js';
import { TunnelCounters } from './tunnel-counters.js';

/** Enough for every tunnel's Delete at a stop. Only a flood while the thread is stuck needs more. */
const MAX_WAITING_DATAGRAMS = 32_768;
/** A tunnel with many peers may never be without a new child. */
const MAX_WAITS_FOR_INSTALLS = 8;

export interface PacketPathOptions {
  readonly config: Config;
  readonly log: Log;
  readonly source: PacketSource;
  readonly events: KeyingEvents;
  readonly onDeviceLost: () => void;
  readonly onDatagram: (datagram: Datagram) => void;
  readonly onStray: (stray: StrayPacket) => void;
}

export class PacketPath {
  readonly thread: PacketThreads;
  readonly keying: KeyingClient;
  readonly producers: GatewayProducers;
  readonly ports: OpenPorts;
  readonly interfaces: Interfaces;
  readonly tunnelCounters = new TunnelCounters();
  /** Who takes the bytes of each tap. */
  readonly captures = new Map<number, (bytes: Uint8Array, thread: number) => void>();
  readonly #options: PacketPathOptions;
  /** What the control thread has dropped, or has heard of from the kernel. */
  readonly #drops = newDropCounters();
  readonly #threadDrops: DropCounters[];
  readonly #helpers: SocketHelpers;
  readonly #dropLog: DropLog;
  #waitingDatagrams = 0;
  #isClosing = false;

  constructor(options: PacketPathOptions) {
    const { config, log, source, events } = (this.#options = options);
    const { offload } = config.interface;
    const drops = this.#drops;
    const crypto = cryptoForPackets(config.crypto);
    const thread = (this.thread = new PacketThreads({
      threads: source.queuesOf ? config.threads : 1,
      settings: {
        crypto,
        offload,
        deviceModule: source.deviceModule.href,
        execArgv: config.userspace && [],
      },
      log,
      onKeyingEvent: (event) => this.keying.receive(event),
      onEvent: (event, from) => this.#receive(event, from),
      onDeath: () => this.#startOver(),
      onOverload: () => this.#spread(),
    }));
    this.keying = new KeyingClient({
      channel: {
        send: (command) => thread.sendKeying(command),
        whenApplied: (callback) => thread.whenApplied(callback),
      },
      threads: thread.most,
      events,
      fillRandom: randomFillSync,
      watcher: this.tunnelCounters,
    });
    this.producers = new GatewayProducers(config.crypto, thread, log);
    const onDatagram = (datagram: Datagram): void => this.#receiveIke(datagram);
    const ordinaryPort = config.userspace?.port;
    this.ports = new OpenPorts({
      thread,
      drops,
      mark: config.mark,
      offload,
      ordinaryPort,
      onDatagram,
    });
    this.interfaces = new Interfaces(source, thread, drops);
    this.#threadDrops = thread.dropTables.map(dropCountersIn);
    this.#helpers = new SocketHelpers(thread, log);
    this.#dropLog = new DropLog(log, drops);
  }

  /** Starts reading the sockets and devices that are new. */
  attach(isThreadNew = false): void {
    this.ports.attach(isThreadNew);
    this.interfaces.attach(isThreadNew);
  }

  /** A message may let the peer use an SA, so it waits until every SA before it is installed. */
  sendIke(datagram: Datagram, via?: string): void {
    // At once if it can, since the carrier may be removed next.
    if (via !== undefined && this.thread.isInStep) return this.#sendVia(datagram, via);
    if (this.#waitingDatagrams === MAX_WAITING_DATAGRAMS) return void this.#drops.send_queue_full++;
    this.#waitingDatagrams += 1;
    this.thread.whenApplied(() => {
      this.#waitingDatagrams -= 1;
      if (via !== undefined) return this.#sendVia(datagram, via);
      this.ports.sendDatagram(datagram);
      this.#showToCaptures(datagram, CaptureDirection.Out);
    });
  }

  /** The policy that a packet of this flow would meet on the device, and the child that would send it. */
  async lookUp(
    ...question: Parameters<Queries['lookUp']>
  ): Promise<{ policy?: Policy; child?: InstalledChild }> {
    const { policy = -1, child = -1 } = await this.thread.first.ask('lookUp', ...question);
    return { policy: this.keying.policyNamed(policy), child: this.keying.childNamed(child) };
  }

  /** Calls `read` for each tunnel at a time when its children show their present MTUs and producers. */
  async measure<Result>(
    tunnels: readonly string[],
    read: (tunnel: string) => Result,
  ): Promise<Result[]> {
    for (const tunnel of tunnels)
      for (const child of this.tunnelCounters.childrenOf(tunnel)) this.keying.measure(child);
    await this.thread.applied();
    const isNew = ({ driver }: InstalledChild): boolean => driver === '';
    const results = [];
    for (const tunnel of tunnels) {
      // IKE goes on meanwhile, and may have made another.
      for (let waits = 0; waits < MAX_WAITS_FOR_INSTALLS; waits++) {
        if (!this.tunnelCounters.childrenOf(tunnel).some(isNew)) break;
        await this.thread.applied();
      }
      results.push(read(tunnel));
    }
    return results;
  }

  countDrops(): DropCounters {
    this.ports.countKernelDrops();
    this.interfaces.countDrops();
    const total = { ...this.#drops };
    for (const reason of Object.keys(total) as DropReason[])
      for (const drops of this.#threadDrops) total[reason] += drops[reason];
    return total;
  }

  tick(nowMs: number): void {
    this.#dropLog.report(nowMs);
  }

  async close(): Promise<void> {
    this.#isClosing = true;
    await this.thread.close();
    await this.interfaces.closeOthers({ interfaces: [] });
    this.ports.close();
    this.#dropLog.report();
  }

  #receive(event: Exclude<PassedEvent, { kind: 'keying' }>, thread: number): void {
    switch (event.kind) {
      case 'datagram':
        return this.#receiveIke(event.datagram);
      case 'stray':
        return this.#options.onStray(event.stray);
      case 'tapped':
        return this.captures.get(event.id)?.(event.bytes, thread);
      case 'device-lost':
        return this.#loseDevice(event.interfaceId);
      case 'size-report':
        return this.thread.offer(event);
      case 'backlog':
        if (event.isBehind) return this.#helpers.add(thread, event.socket);
        return this.#helpers.dismiss(event.socket.fd);
      case 'congested':
        return this.ports.movePeer(thread, event.socket, event.remote);
    }
  }

  #sendVia(datagram: Datagram, via: string): void {
    const command = { kind: 'send-via', datagram: copyBytesIn(datagram), via } as const;
    if (!this.thread.first.offer(command)) this.#drops.send_queue_full++;
  }

  #receiveIke(datagram: Datagram): void {
    this.#showToCaptures(datagram, CaptureDirection.In);
    this.#options.onDatagram(datagram);
  }

  #showToCaptures(datagram: Datagram, direction: CaptureDirection): void {
    if (this.captures.size > 0)
      this.thread.first.offer({ kind: 'tap-ike', datagram: copyBytesIn(datagram), direction });
  }

  #loseDevice(interfaceId: number): void {
    const name = this.interfaces.close(interfaceId);
    if (name === undefined) return;
    this.#options.log.warn(`The interface ${name} was deleted, so no traffic passes through it.`);
    this.#options.onDeviceLost();
  }

  /** Further threads get their share of the packets once they have every policy and SA. */
  #spread(): void {
    const { thread: threads, ports, interfaces } = this;
    const { log } = this.#options;
    threads.grow();
    this.producers.changeAgain();
    threads.whenApplied(() => {
      const { count } = threads;
      if (count === 1 || this.#isClosing) return;
      try {
        ports.divide(count);
      } catch (error) {
        return log.warn(`one packet thread goes on doing all the work: ${messageOf(error)}`);
      }
      threads.handOver(() => {
        ports.attach();
        interfaces.divide(count);
      });
      threads.whenApplied(() => log.info(`the load is now spread over ${count} packet threads`));
    });
  }

  /** The descriptors come last, so that no packet is read before every policy is in place. */
  #startOver(): void {
    this.#helpers.forget();
    this.producers.changeAgain();
    this.keying.startOver();
    this.attach(true);
  }
}
