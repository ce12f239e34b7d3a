// The life of the process: the lock, the control socket, signals, and the way out.
import type { Socket } from 'node:net';
import type { Config, ListenAddress } from '../../config/model.js';
import type { ConfigFile } from '../cli/config-file.js';
import { loadPacketIo } from '../dataplane/addon.js';
import { Failure, messageOf } from '../failure.js';
import { Gateway } from '../gateway.js';
import { removePlan } from '../host/apply.js';
import type { StandingGuard } from '../host/apply.js';
import { isGuardComplete } from '../host/audit.js';
import { isGatewayRunning, raiseFirstGuard } from '../host/first-guard.js';
import { HostReconciler } from '../host/reconciler.js';
import { HostedService } from '../ocf/service/hosted.js';
import { Configuration } from './configuration.js';
import { gatewayCommands } from './control/commands.js';
import { lockNamespace } from './control/lock.js';
import type { Lock } from './control/lock.js';
import type { ControlRequest, Results } from './control/protocol.js';
import { ControlServer } from './control/server.js';
import type { Stay } from './control/server.js';
import { checkUserFolder } from './control/user-socket.js';
import type { TunnelEvent } from './events.js';
import { Hook } from './hook.js';
import type { Logger } from './log.js';
import type { MetricsServer } from './metrics/server.js';
import { TunDevices } from './packets/tun-devices.js';
import { describeChanges, describeRestartKeys, keysNeedingRestart } from './reload.js';
import type { Reloaded } from './reload.js';

const GUARD_STAYS =
  'the guard stays, so protected traffic is dropped and never sent in clear; ' +
  'run "espgate down" to lift it';
const NO_GUARD = 'no complete guard was found, so protected traffic may travel in clear';

const MAX_FOLLOWERS = 16;
const MAX_UNREAD_EVENT_BYTES = 16 << 20;

type ReadConfig = () => ConfigFile;

export class Daemon {
  readonly #log: Logger;
  readonly #readConfig: ReadConfig;
  readonly #host: HostReconciler;
  readonly #hook: Hook;
  readonly #followers = new Set<Socket>();
  readonly #control: ControlServer;
  #startedWith?: Config;
  /** Set before the gateway runs. */
  #configuration!: Configuration;
  #lock?: Lock;
  #firstGuard?: StandingGuard;
  /** The guard is this process's concern: it has found no other gateway, and no `down` has come. */
  #owesGuard = false;
  #gateway?: Gateway;
  #cryptoService?: HostedService;
  #metrics?: MetricsServer;
  #reloadFailed = false;
  #lastTask: Promise<unknown> = Promise.resolve();
  #failed = false;
  #requestExit = (): void => undefined;

  constructor(log: Logger, readConfig: ReadConfig) {
    this.#log = log;
    this.#readConfig = readConfig;
    this.#host = new HostReconciler(log);
    this.#hook = new Hook(log);
    this.#control = new ControlServer({
      ...gatewayCommands((task) => this.#inTurn(() => task(this.#running())), log),
      reload: () => this.#inTurn(() => this.#reload()),
      add: (request) => this.#inTurn(() => this.#add(request)),
      remove: ({ name }) => this.#inTurn(() => this.#remove(name)),
      debug: ({ name, off }) =>
        this.#inTurn(() => {
          if (name !== undefined && off !== true) this.#running().tunnels.get(name);
          log.setDebugging(off !== true, name);
          return null;
        }),
      events: (_request, stay) => this.#follow(stay),
      down: () => this.#inTurn(() => this.#down()),
    });
  }

  /** Runs until it is told to stop or it fails, and says whether all went well. */
  async run(file: ConfigFile): Promise<boolean> {
    const exitRequested = new Promise<void>((resolve) => (this.#requestExit = resolve));
    this.#listenToProcess();
    this.#inTurn(() => this.#start(file)).catch((error) => this.#fail(messageOf(error)));
    await exitRequested;
    await this.#inTurn(() => this.#stop());
    return !this.#failed;
  }

  /** One task at a time, so that no command or signal meets a gateway that is half started. */
  #inTurn<Result>(task: () => Result | Promise<Result>): Promise<Result> {
    const result = this.#lastTask.then(task);
    this.#lastTask = result.catch(() => undefined);
    return result;
  }

  #listenToProcess(): void {
    for (const signal of ['SIGTERM', 'SIGINT']) {
      process.on(signal, () => {
        this.#log.info('stopping', { signal });
        this.#requestExit();
      });
    }
    process.on('SIGHUP', () => {
      // The log has the reason for any failure.
      this.#inTurn(() => this.#reload()).catch(() => undefined);
    });
    // Left alone, this signal would open Node's debugger, and with it the keys, to every local user.
    process.on('SIGUSR1', () => undefined);
    process.on('uncaughtException', (error) => {
      this.#fail(`internal error: ${error instanceof Error ? error.stack : messageOf(error)}`);
    });
  }

  async #start(file: ConfigFile): Promise<void> {
    const { config } = file;
    this.#startedWith = config;
    if (config.userspace) checkUserFolder(config.control);
    else await this.#claimHost(config);
    await this.#control.listen(config.control);
    if (config.metrics) await this.#serveMetrics(config.metrics);
    this.#cryptoService = await HostedService.start(config.crypto, this.#log);
    this.#gateway = config.userspace
      ? await (await import('../stack/gateway.js')).UserspaceGateway.create(config, this.#log)
      : new Gateway(config, this.#log, this.#host, new TunDevices());
    this.#gateway.events.listener = (event) => this.#publish(event);
    this.#hook.program = config.hook;
    const records = config.userspace ? [] : await this.#host.readRecords();
    this.#configuration = Configuration.atStart(file, records);
    await this.#gateway.apply(this.#configuration.config);
    this.#log.info('running', { tunnels: config.tunnels.length, control: config.control });
    this.#announceReady();
  }

  async #claimHost(config: Config): Promise<void> {
    if (!(await isGatewayRunning())) {
      this.#owesGuard = true;
      // The start tries again, after checks that can name the cause.
      this.#firstGuard = await raiseFirstGuard(config).catch(() => undefined);
    }
    this.#lock = await lockNamespace(config.control);
    this.#owesGuard = true;
  }

  /** The protocol of sd_notify(3). */
  #announceReady(): void {
    const path = process.env.NOTIFY_SOCKET?.replace(/^@/, '\0');
    if (!path) return;
    try {
      loadPacketIo().sendUnixDatagram(Buffer.from(path), Buffer.from('READY=1'));
    } catch (error) {
      this.#log.warn(`cannot tell the service manager that the gateway runs: ${messageOf(error)}`);
    }
  }

  async #serveMetrics(address: ListenAddress): Promise<void> {
    const { MetricsServer } = await import('./metrics/server.js');
    this.#metrics = new MetricsServer(() => ({
      gateway: this.#gateway,
      reloadFailed: this.#reloadFailed,
    }));
    await this.#metrics.listen(address);
  }

  #running(): Gateway {
    if (this.#gateway?.running) return this.#gateway;
    throw new Failure('the gateway is stopping');
  }

  async #reload(): Promise<Reloaded> {
    try {
      const gateway = this.#running();
      const next = this.#configuration.withFile(this.#readConfig());
      const { config, warnings } = next;
      const changes = await gateway.apply(config);
      this.#configuration = next;
      const restartKeys = keysNeedingRestart(this.#startedWith ?? config, config);
      this.#reloadFailed = false;
      this.#log.configure(config.log);
      this.#hook.program = config.hook;
      for (const warning of warnings) this.#log.warn(warning);
      this.#log.info(`reloaded: ${describeChanges(changes)}`);
      if (restartKeys.length > 0) this.#log.warn(describeRestartKeys(restartKeys));
      return { changes, warnings, restartKeys };
    } catch (error) {
      this.#reloadFailed = true;
      const message = `${messageOf(error)}\nnot reloaded: the gateway goes on as it was`;
      for (const line of message.split('\n')) this.#log.error(line);
      throw new Failure(message);
    }
  }

  async #add({ file, text }: ControlRequest): Promise<Results['add']> {
    if (typeof file !== 'string' || typeof text !== 'string')
      throw new Failure('add takes a text, and the name of its file');
    const gateway = this.#running();
    const { next, names } = this.#configuration.withAdded(file, text);
    const { config, addition, warnings } = next;
    await (addition ? gateway.add(config, addition) : gateway.apply(config));
    this.#configuration = next;
    for (const warning of warnings) this.#log.warn(warning);
    for (const tunnel of names) this.#log.info('added', { tunnel });
    return { added: names, warnings };
  }

  async #remove(name = ''): Promise<Results['remove']> {
    const gateway = this.#running();
    // For the message, if there is none of that name.
    gateway.tunnels.get(name);
    const next = this.#configuration.without(name);
    await gateway.apply(next.config);
    this.#configuration = next;
    this.#log.info('removed, and its guard is lifted', { tunnel: name });
    return { removed: name };
  }

  #follow(stay: Stay): null {
    if (this.#followers.size === MAX_FOLLOWERS)
      throw new Failure(`${MAX_FOLLOWERS} programs follow the events already`);
    stay((reader) => {
      if (reader.destroyed) return;
      this.#followers.add(reader);
      reader.on('close', () => this.#followers.delete(reader));
      reader.on('end', () => reader.destroy()).resume();
    });
    return null;
  }

  #publish(event: TunnelEvent): void {
    this.#hook.take(event);
    // The text log has told each of these in its own words.
    if (this.#gateway?.config.log.format === 'json') this.#log.event(event);
    for (const reader of this.#followers) {
      if (reader.writableLength > MAX_UNREAD_EVENT_BYTES) reader.destroy();
      else reader.write(`${JSON.stringify(event)}\n`);
    }
  }

  async #down(): Promise<Results['down']> {
    this.#log.info('stopping, as "espgate down" asks');
    try {
      await this.#gateway?.stop();
      await this.#cryptoService?.stop();
      if (this.#startedWith?.userspace) return { hadGuard: false };
      await removePlan();
      this.#owesGuard = false;
      this.#log.info('the guard is lifted');
      return null;
    } catch (error) {
      this.#fail(`cannot lift the guard: ${messageOf(error)}`);
      throw error;
    } finally {
      // Before the reply, so that a new gateway can start as soon as the command returns.
      this.#makeWay();
      this.#requestExit();
    }
  }

  async #stop(): Promise<void> {
    await this.#gateway?.stop();
    await this.#cryptoService?.stop();
    if (this.#owesGuard) await this.#reportGuard();
    this.#makeWay();
    await this.#hook.close();
  }

  async #reportGuard(): Promise<void> {
    const stands = await isGuardComplete(this.#host.guard ?? this.#firstGuard).catch(() => false);
    if (stands) this.#log.warn(GUARD_STAYS);
    else this.#log.error(NO_GUARD);
  }

  #makeWay(): void {
    this.#control.close();
    this.#metrics?.close();
    this.#lock?.release();
  }

  #fail(message: string): void {
    this.#log.error(message);
    this.#failed = true;
    this.#requestExit();
  }
}
