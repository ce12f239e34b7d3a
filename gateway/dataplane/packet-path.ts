// Joins the three parts that a packet crosses: the dataplane, the engine and the framework.
import { randomFillSync } from 'node:crypto';
import type { Config } from '../../config/model.js';
import { newDropCounters } from '../../ipsec/drops.js';
import { Engine } from '../../ipsec/engine.js';
import type { KeyingEvents } from '../../ipsec/keying.js';
import { PacketPool } from '../../ipsec/packet.js';
import type { Framework } from '../../ocf/framework.js';
import { DropLog } from '../daemon/drop-log.js';
import type { Log } from '../daemon/log.js';
import { TunnelCounters } from '../daemon/tunnel-counters.js';
import { codeOf, Failure, messageOf } from '../failure.js';
import { POLICY_INTERFACE_ID } from '../host/setup.js';
import { Producers } from '../ocf/producers.js';
import { Taps } from '../tools/capture/taps.js';
import { CaptureDirection } from '../tools/pcap/capture-blocks.js';
import { Dataplane } from './dataplane.js';
import { isMldOrRouterSolicitation } from './link-local.js';
import type { DataplaneOptions } from './options.js';

export interface PacketPathEvents {
  readonly keying: KeyingEvents;
  readonly onTunLost: () => void;
  readonly onDatagram: DataplaneOptions['onDatagram'];
}

export class PacketPath {
  readonly drops = newDropCounters();
  readonly pool = new PacketPool();
  readonly tunnelCounters = new TunnelCounters();
  readonly taps = new Taps();
  readonly producers: Producers;
  readonly framework: Framework;
  readonly engine: Engine;
  readonly dataplane: Dataplane;
  readonly #dropLog: DropLog;

  constructor(config: Config, log: Log, { keying, onTunLost, onDatagram }: PacketPathEvents) {
    const { drops, pool, taps } = this;
    this.#dropLog = new DropLog(log, drops);
    this.producers = startProducers(config, log);
    const framework = (this.framework = this.producers.framework);
    const engine = (this.engine = new Engine({
      framework,
      pool,
      drops,
      fillRandom: randomFillSync,
      events: keying,
      watcher: this.tunnelCounters,
      onDrop: (packet, reason) => {
        if (taps.isOn && reason === 'unknown_spi' && packet.saCount === 0)
          for (const tap of taps.all) tap.stray(packet);
        this.#dropLog.onDrop(packet, reason);
      },
      ports: {
        transmit: (packet) => {
          if (taps.isOn) for (const tap of taps.all) tap.sent(packet);
          this.dataplane.transmit(packet);
        },
        deliver: (packet) => this.dataplane.deliver(packet),
      },
    }));
    this.dataplane = new Dataplane({
      pool,
      drops,
      log,
      mark: config.mark,
      offload: config.interface.offload,
      processor: {
        begin: () => framework.expectFlush(),
        output: (packet) => {
          if (packet.interfaceId !== POLICY_INTERFACE_ID && isMldOrRouterSolicitation(packet))
            pool.release(packet);
          else engine.output(packet);
        },
        input: (packet) => {
          if (taps.isOn) for (const tap of taps.all) tap.received(packet);
          engine.input(packet);
        },
        flush: () => framework.flush(),
      },
      onPathMtu: (remote, protocol, spi, mtu) => engine.reportPathMtu(remote, protocol, spi, mtu),
      onTunLost,
      onDatagram: (bytes, local, remote) => {
        for (const tap of taps.all) tap.ike({ bytes, local, remote }, CaptureDirection.In);
        onDatagram?.(bytes, local, remote);
      },
    });
  }

  /** Opens those sockets that are not open yet. */
  listen(udpPorts: readonly number[], rawProtocols: readonly number[]): void {
    for (const port of udpPorts) {
      explain(() => this.dataplane.openUdp(port), {
        EADDRINUSE: `UDP port ${port} is in use; stop the other IPsec daemon, or give the container a network of its own instead of --network host`,
        EACCES: `UDP port ${port} needs the NET_BIND_SERVICE capability; run as root, or start the container with --cap-add NET_BIND_SERVICE`,
      });
    }
    for (const protocol of rawProtocols) {
      explain(() => this.dataplane.openRaw(protocol), {
        EPERM: `IP protocol ${protocol} needs the NET_RAW capability; run as root, or start the container with --cap-add NET_RAW`,
      });
    }
  }

  tick(nowMs: number): void {
    this.engine.tick(nowMs);
    this.#dropLog.report(nowMs);
  }

  close(): void {
    this.dataplane.close();
    this.#dropLog.report();
  }
}

function startProducers({ crypto }: Config, log: Log): Producers {
  const producers = new Producers(crypto, (driver, error) =>
    log.error(`crypto failed: ${messageOf(error)}`, { driver }),
  );
  for (const { name, reason } of producers.missing) {
    const problem = `the crypto driver ${name} cannot run here: ${reason}`;
    const isAskedFor = name === 'openssl' && crypto.opensslProvider !== undefined;
    if (crypto.drivers !== 'auto' || isAskedFor) throw new Failure(problem);
    log.debug(problem);
  }
  return producers;
}

/** Gives the system errors that `action` is known to raise a message with a fix. */
function explain(action: () => void, messages: Partial<Record<string, string>>): void {
  try {
    action();
  } catch (error) {
    const message = messages[codeOf(error) ?? ''];
    throw message === undefined ? error : new Failure(message);
  }
}
