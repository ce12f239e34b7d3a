// Each packet thread has a framework for SAs, and the control thread has one for IKE's public-key
// work. The operator sees one list of producers.
import { needForSoftware } from '../../../config/crypto.js';
import type { CryptoConfig, TunnelConfig } from '../../../config/model.js';
import { DRIVER_NAMES } from '../../../drivers/index.js';
import type { Framework } from '../../../ocf/framework.js';
import { Failure, messageOf } from '../../failure.js';
import { Producers } from '../../ocf/producers.js';
import type { ProducerStatus } from '../../ocf/producers.js';
import type { Log } from '../log.js';
import type { PacketThreads } from './packet-threads.js';

const doesKeys = (name: string): boolean => name === 'software' || name === 'pkcs11';
const doesPackets = (name: string): boolean => name !== 'pkcs11';

function wantedOf({ drivers }: CryptoConfig): readonly string[] {
  return drivers === 'auto' ? DRIVER_NAMES : drivers;
}

/** The packet thread's share of the configuration, which has no PIN. */
export function cryptoForPackets(config: CryptoConfig): CryptoConfig {
  return { ...config, drivers: wantedOf(config).filter(doesPackets), pkcs11: undefined };
}

export class GatewayProducers {
  readonly #keys: Producers;
  /** What the operator has asked of the packet thread, for one that replaces it. */
  readonly #changes = new Map<string, 'attachProducer' | 'detachProducer'>();

  constructor(
    private readonly config: CryptoConfig,
    private readonly threads: PacketThreads,
    private readonly log: Log,
  ) {
    this.#keys = new Producers(
      { ...config, drivers: wantedOf(config).filter(doesKeys) },
      (driver, error) => log.error(`crypto failed: ${messageOf(error)}`, { driver }),
    );
  }

  get keyFramework(): Framework {
    return this.#keys.framework;
  }

  /** Throws if one that the configuration asks for by name cannot run. */
  async check(): Promise<void> {
    const { drivers, opensslProvider } = this.config;
    for (const { name, state, reason } of await this.list()) {
      if (state !== 'absent' || !wantedOf(this.config).includes(name)) continue;
      const problem = `the crypto driver ${name} cannot run here: ${reason}`;
      const isAskedFor = name === 'openssl' && opensslProvider !== undefined;
      if (drivers !== 'auto' || isAskedFor) throw new Failure(problem);
      this.log.debug(problem);
    }
  }

  async list(): Promise<ProducerStatus[]> {
    const lists = await this.threads.ask('listProducers');
    return this.#keys.list().map((ofKeys, index) => {
      if (!doesPackets(ofKeys.name)) return ofKeys;
      const total = (of: 'sessions' | 'requests'): number =>
        lists.reduce((sum, list) => sum + list[index][of], 0);
      const requests = total('requests') + ofKeys.requests;
      return { ...lists[0][index], sessions: total('sessions'), requests };
    });
  }

  /** An absent producer is tried again. Does nothing if it is attached. */
  async attach(name: string): Promise<void> {
    await this.#change('attachProducer', name);
    if (doesKeys(name)) this.#keys.attach(name);
  }

  /** Its sessions move on their next request. Does nothing a second time. */
  async detach(name: string, tunnels: readonly TunnelConfig[]): Promise<void> {
    // A tunnel that is up has no session for the key exchange of its next rekey.
    const need = name === 'software' && needForSoftware(tunnels);
    if (need) throw new Failure(`software must stay: ${need}`);
    await this.#change('detachProducer', name);
    if (doesKeys(name)) this.#keys.detach(name);
  }

  /** Ends the threads of public-key work, for a process that goes on without the gateway. */
  close(): void {
    this.#keys.close();
  }

  /** For packet threads that are new. */
  changeAgain(): void {
    for (const [name, change] of this.#changes) {
      this.threads.ask(change, name).catch((error) => this.log.warn(messageOf(error)));
    }
  }

  async #change(change: 'attachProducer' | 'detachProducer', name: string): Promise<void> {
    if (!doesPackets(name)) return;
    const { count } = this.threads;
    await this.threads.ask(change, name);
    this.#changes.set(name, change);
    if (this.threads.count > count) this.changeAgain();
  }
}
