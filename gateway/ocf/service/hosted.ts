// The crypto service of a gateway. It has a process of its own, so that no client can delay a
// packet, and no fault in it can expose a key of the gateway's.
import { fork } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import type { CryptoConfig } from '../../../config/model.js';
import type { Log } from '../../daemon/log.js';
import { Failure, messageOf } from '../../failure.js';
import type { ServiceSettings } from './server.js';

const RESTART_DELAY_MS = 1000;
const STOP_TIMEOUT_MS = 2000;
/** The rest of the environment may hold the gateway's secrets. */
const INHERITED = /^(LD_LIBRARY_PATH$|OPENSSL_)/;

/** The child's one message. */
export type StartReport = { producers: string[] } | { error: string };

export class HostedService {
  readonly #settings: ServiceSettings;
  readonly #log: Log;
  #child?: ChildProcess;
  #restartTimer?: NodeJS.Timeout;
  #isWanted = false;

  /** Starts it if the configuration asks for it, and from then on again whenever it ends. */
  static async start(crypto: CryptoConfig, log: Log): Promise<HostedService | undefined> {
    const { service, drivers, opensslProvider, workers, balance } = crypto;
    if (!service) return undefined;
    const withoutToken = drivers === 'auto' ? drivers : drivers.filter((name) => name !== 'pkcs11');
    const settings = { ...service, drivers: withoutToken, opensslProvider, workers, balance };
    const hosted = new HostedService(settings, log);
    await hosted.#launch();
    hosted.#isWanted = true;
    return hosted;
  }

  private constructor(settings: ServiceSettings, log: Log) {
    this.#settings = settings;
    this.#log = log;
  }

  async stop(): Promise<void> {
    this.#isWanted = false;
    clearTimeout(this.#restartTimer);
    const child = this.#child;
    if (!child?.kill('SIGTERM')) return;
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await once(child, 'exit');
    clearTimeout(timer);
    // On a busy host it may get no turn in which to remove this itself.
    if (child.signalCode === 'SIGKILL') rmSync(this.#settings.socket, { force: true });
  }

  async #launch(): Promise<void> {
    const inherited = Object.entries(process.env).filter(([name]) => INHERITED.test(name));
    const child = fork(
      new URL('hosted-start.js', import.meta.url),
      [JSON.stringify(this.#settings)],
      {
        env: Object.fromEntries(inherited),
        execArgv: [],
        // To inherit the log's pipe would make it blocking, for the gateway too.
        stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      },
    );
    this.#child = child;
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      this.#log.error(`the crypto service says: ${text.trim()}`);
    });
    const report = await new Promise<StartReport>((resolve) => {
      child.once('message', resolve);
      child.on('error', (error) => resolve({ error: messageOf(error) }));
      child.once('close', (code, signal) => {
        resolve({ error: `it ended with ${signal ?? `status ${code}`}` });
        this.#restartIfWanted(signal ?? code ?? undefined);
      });
    });
    if ('error' in report) throw new Failure(`cannot start the crypto service: ${report.error}`);
    const { socket } = this.#settings;
    this.#log.info('the crypto service is listening', {
      socket,
      producers: report.producers.join(),
    });
  }

  #restartIfWanted(cause: string | number | undefined): void {
    if (!this.#isWanted) return;
    this.#log.warn('the crypto service ended, and is started again', { cause });
    this.#restartTimer = setTimeout(() => {
      this.#launch().catch((error) => this.#log.error(messageOf(error)));
    }, RESTART_DELAY_MS);
  }
}
