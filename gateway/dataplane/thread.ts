// A packet thread: its own dataplane, engine, framework and arena, and the commands that steer them.
// It only moves packets, so nothing that the control thread does can hold one up.
import { randomFillSync } from 'node:crypto';
import { parentPort, workerData } from 'node:worker_threads';
import type { MessagePort } from 'node:worker_threads';
import type { Datagram } from '../../ipsec/ike/api.js';
import { KeyingServer } from '../../ipsec/keying/server.js';
import { PacketPool } from '../../ipsec/packet.js';
import type { Packet } from '../../ipsec/packet.js';
import { Locks } from '../../ipsec/sad/locks.js';
import { SendOrder } from '../../ipsec/sad/send-order.js';
import type { Sharing } from '../../ipsec/sad/send-order.js';
import { Flow } from '../../ipsec/spd/flow.js';
import type { Fields, Log } from '../daemon/log.js';
import { Failure, messageOf } from '../failure.js';
import { Producers } from '../ocf/producers.js';
import { Taps } from '../tools/capture/tap.js';
import { Dataplane } from './dataplane.js';
import type { AttachDevice, Device } from './dataplane.js';
import { DropLog } from './drop-log.js';
import { dropCountersIn } from './messages.js';
import type { Command, Event, Queries, ThreadSettings } from './messages.js';
import { asPacket } from './outer-header.js';
import type { SizeReport, SocketEvents } from './socket.js';
import { Sockets } from './sockets.js';
import { StrayPackets } from './stray-packets.js';

const TICK_MS = 500;
/** Of IKE messages that came merged with ESP. Anyone can send those, and each costs a message. */
const DATAGRAMS_PER_TICK = 256;

class PacketWorker implements Queries {
  readonly #pool = new PacketPool();
  readonly #devices = new Map<number, Device>();
  readonly #producers: Producers;
  readonly #keying: KeyingServer;
  readonly #dataplane: Dataplane;
  readonly #sockets: Sockets;
  readonly #taps: Taps;
  readonly #dropLog: DropLog;
  readonly #strays = new StrayPackets((stray) => this.#tell({ kind: 'stray', stray }));
  readonly #timer = setInterval(() => this.#tick(), TICK_MS);
  #events: Event[] = [];
  /** How many requests the `workers` producer had had at the last tick. */
  #relayed = 0;
  #datagramBudget = DATAGRAMS_PER_TICK;

  constructor(
    private readonly port: MessagePort,
    private readonly attachDevice: AttachDevice,
    private readonly settings: ThreadSettings,
  ) {
    const pool = this.#pool;
    const drops = dropCountersIn(settings.dropCounters);
    const log = forwardingLog(this.#tell);
    this.#dropLog = new DropLog(log, drops);
    this.#producers = new Producers(settings.crypto, (driver, error) =>
      log.error(`crypto failed: ${messageOf(error)}`, { driver }),
    );
    const { framework } = this.#producers;
    const sharing = settings.threads > 1 ? this.#newSharing() : undefined;

    this.#keying = new KeyingServer({
      framework,
      pool,
      drops,
      fillRandom: randomFillSync,
      sharing,
      tell: (event) => this.#tell({ kind: 'keying', event }),
      onInstalled: (child) => taps.installed(child),
      onDrop: (packet, reason) => {
        if (reason === 'unknown_spi' && packet.saCount === 0) {
          if (taps.isOn) taps.stray(packet);
          this.#strays.take(packet);
        }
        this.#dropLog.onDrop(packet, reason);
        // Other threads may be waiting for its sequence number.
        if (sharing) dataplane.writeSoon();
      },
      ports: {
        transmit: (packet) => {
          if (sharing === undefined) return this.#transmit(packet);
          sharing.sendOrder.transmit(packet);
          dataplane.writeSoon();
        },
        deliver: (packet) => {
          const device = this.#devices.get(packet.interfaceId);
          dataplane.enqueue(packet, device?.outbox, 'tun_write_failed');
        },
      },
    });
    const { engine } = this.#keying;
    const taps = (this.#taps = new Taps(engine, pool, this.#tell));

    const dataplane = (this.#dataplane = new Dataplane({
      pool,
      drops,
      log,
      offload: settings.offload,
      crypto: {
        expectFlush: () => framework.expectFlush(),
        flush: () => {
          sharing?.locks.beforeCrypto();
          framework.flush();
          sharing?.locks.release();
        },
      },
      afterWrite: () => sharing?.sendOrder.finish(),
      engine: {
        output: (packet) => engine.output(packet),
        input: (packet) => {
          if (taps.isOn) taps.received(packet);
          engine.input(packet);
        },
      },
    }));
    this.#sockets = new Sockets(dataplane, this.#socketEvents(), sharing?.locks);
    this.#tick();
  }

  applyBatch(commands: readonly Command[]): void {
    for (const command of commands) this.#apply(command);
    this.#tell({ kind: 'applied' });
  }

  lookUp(...[interfaceId, fields]: Parameters<Queries['lookUp']>): ReturnType<Queries['lookUp']> {
    const flow = new Flow();
    flow.describe(...fields);
    const entry = this.#keying.engine.lookUp(interfaceId, flow);
    const child = entry?.senderFor(flow);
    return {
      policy: entry && this.#keying.handleOfPolicy(entry.policy),
      child: child && this.#keying.handleOfChild(child),
    };
  }

  listProducers(): ReturnType<Queries['listProducers']> {
    return this.#producers.list();
  }

  attachProducer(name: string): void {
    this.#producers.attach(name);
  }

  detachProducer(name: string): void {
    this.#producers.detach(name);
  }

  endTap(id: number): void {
    this.#taps.end(id);
  }

  close(): void {
    clearInterval(this.#timer);
    for (const interfaceId of this.#devices.keys()) this.#detachDevice(interfaceId);
    this.#sockets.detachAll();
    this.#dropLog.report();
  }

  #newSharing(): Sharing {
    const { thread, threads } = this.settings;
    const locks = new Locks(this.settings.locks, () => this.#dataplane.writeSoon());
    const sendOrder = new SendOrder(locks, {
      transmit: (packet) => this.#transmit(packet),
      write: () => this.#dataplane.write(),
    });
    return { thread, threads, locks, sendOrder };
  }

  #socketEvents(): SocketEvents {
    return {
      onDatagram: (datagram) => {
        if (this.#datagramBudget-- > 0) this.#tell({ kind: 'datagram', datagram });
        else this.#dataplane.options.drops.receive_queue_full++;
      },
      onSizeReport: (report) => {
        if (this.#lowerMtu(report)) this.#tell({ kind: 'size-report', report });
      },
      onBacklog: (socket, isBehind) => this.#tell({ kind: 'backlog', socket, isBehind }),
      onCongested: (socket, remote) => this.#tell({ kind: 'congested', socket, remote }),
    };
  }

  #transmit(packet: Packet): void {
    if (this.#taps.isOn) this.#taps.sent(packet);
    this.#sockets.transmit(packet);
  }

  #lowerMtu({ remote, protocol, spi, mtu }: SizeReport): boolean {
    return this.#keying.engine.reportPathMtu(remote, protocol, spi, mtu);
  }

  #apply(command: Command): void {
    switch (command.kind) {
      case 'attach-socket':
        return this.#sockets.attach(command.socket);
      case 'detach-socket':
        return this.#sockets.detach(command.fd);
      case 'move-peer':
        return this.#sockets.movePeer(command.remote, command.fd);
      case 'drain':
        for (const device of this.#devices.values()) device.drain?.();
        return this.#sockets.drain();
      case 'attach-device':
        return this.#attachDevice(command.interfaceId, command.device);
      case 'detach-device':
        return this.#detachDevice(command.interfaceId);
      case 'input':
        return this.#feed('input', this.#pool.copyOf(command.bytes));
      case 'size-report':
        return void this.#lowerMtu(command.report);
      case 'send-via':
        return this.#sendVia(command.datagram, command.via);
      case 'tap': {
        const isFurther = this.settings.thread > 0;
        const withKeys = command.settings.withKeys && !isFurther;
        return this.#taps.update(command.id, { ...command.settings, withKeys, isFurther });
      }
      case 'tap-ike':
        return this.#taps.ike(command.datagram, command.direction);
      case 'tap-read':
        return this.#taps.noteRead(command.id, command.bytes);
      case 'query':
        return this.#answer(command.id, command.name, command.args);
      default:
        return this.#keying.apply(command);
    }
  }

  #answer(id: number, name: keyof Queries, args: unknown[]): void {
    try {
      const value = (this[name] as (...args: unknown[]) => unknown)(...args);
      this.#tell({ kind: 'answer', id, value });
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      this.#tell({ kind: 'answer', id, failure: error.message });
    }
  }

  #attachDevice(interfaceId: number, description: unknown): void {
    const onLost = (): void => {
      this.#detachDevice(interfaceId);
      this.#tell({ kind: 'device-lost', interfaceId });
    };
    this.#detachDevice(interfaceId);
    const device = this.attachDevice(this.#dataplane, interfaceId, description, onLost);
    this.#devices.set(interfaceId, device);
  }

  #detachDevice(interfaceId: number): void {
    this.#devices.get(interfaceId)?.detach();
    this.#devices.delete(interfaceId);
  }

  #sendVia(datagram: Datagram, via: string): void {
    const packet = asPacket(this.#pool, datagram);
    if (packet) packet.via = via;
    this.#feed('output', packet);
  }

  /** At once, since the next command may remove the SA that it needs. */
  #feed(direction: 'input' | 'output', packet: Packet | undefined): void {
    const { engine, drops, crypto } = this.#dataplane.options;
    if (packet === undefined) return void drops.no_buffer++;
    engine[direction](packet);
    crypto?.flush();
  }

  #tick(): void {
    const nowMs = performance.now();
    this.#datagramBudget = DATAGRAMS_PER_TICK;
    this.#keying.engine.tick(nowMs);
    this.#sockets.tick(this.#finishesInTurn());
    this.#dropLog.report(nowMs);
    this.#strays.tick();
  }

  /** Fragments and asynchronous crypto outlast their batch, so then no other thread may help. */
  #finishesInTurn(): boolean {
    const before = this.#relayed;
    const { framework } = this.#producers;
    this.#relayed = framework.list().find(({ name }) => name === 'workers')?.requests ?? 0;
    return this.#relayed === before && !this.#keying.engine.reassembles;
  }

  /**
   * Not in a microtask. The packets that a batch sends have then left before it counts as applied,
   * and descriptors get their turn before the next batch, which Node would otherwise take at once.
   */
  readonly #tell = (event: Event): void => {
    if (this.#events.push(event) > 1) return;
    setImmediate(() => {
      this.port.postMessage(this.#events);
      this.#events = [];
    });
  };
}

function forwardingLog(tell: (event: Event) => void): Log {
  const at = (level: keyof Log) => (message: string, fields?: Fields) =>
    tell({ kind: 'log', level, message, fields });
  return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

const settings = workerData as ThreadSettings;
const port = parentPort as MessagePort;
const { attachDevice } = (await import(settings.deviceModule)) as { attachDevice: AttachDevice };
const worker = new PacketWorker(port, attachDevice, settings);
port.on('message', (commands: Command[]) => worker.applyBatch(commands));
