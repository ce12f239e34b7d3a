// The producers of a gateway as an operator sees them: attached, detached, or absent with a reason.
import type { CryptoConfig } from '../../config/model.js';
import { attachDrivers, DRIVER_NAMES } from '../../drivers/index.js';
import type { AttachReport, DriverOptions } from '../../drivers/index.js';
import { Framework } from '../../ocf/framework.js';
import type { FrameworkOptions } from '../../ocf/framework.js';
import type { ProducerId, ProducerListing } from '../../ocf/registry.js';
import { Failure } from '../failure.js';

export interface ProducerStatus extends ProducerListing {
  state: 'attached' | 'detached' | 'absent';
  /** Why it is absent. */
  reason: string | null;
}

interface Detached {
  readonly listing: ProducerListing;
  readonly comeBack: () => void;
}

export class Producers {
  readonly framework: Framework;
  readonly #options: DriverOptions;
  readonly #ids = new Map<string, ProducerId>();
  readonly #reasons = new Map<string, string>();
  readonly #detached = new Map<string, Detached>();

  constructor(config: CryptoConfig, onProducerError?: FrameworkOptions['onProducerError']) {
    this.framework = new Framework({ balance: config.balance, onProducerError });
    this.#options = config;
    for (const name of DRIVER_NAMES) this.#reasons.set(name, 'crypto.drivers does not list it');
    this.#load(config.drivers);
  }

  list(): ProducerStatus[] {
    return DRIVER_NAMES.map((name) => this.#statusOf(name));
  }

  /** Its sessions move on their next request. Does nothing a second time. */
  detach(name: string): ProducerStatus[] {
    const { state, reason, ...listing } = this.#statusOf(name);
    if (state === 'absent') throw new Failure(`${name} is absent: ${reason}`);
    if (state === 'detached') return this.list();
    const id = this.#ids.get(name) as ProducerId;
    const needed = this.framework.neededFrom(id);
    if (needed.length > 0) {
      throw new Failure(
        `${name} is the only producer of ${needed.join(', ')}, which is in use; attach another first`,
      );
    }
    this.#detached.set(name, { listing, comeBack: this.framework.withdraw(id) });
    return this.list();
  }

  /** An absent producer is tried again. Does nothing if it is attached. */
  attach(name: string): ProducerStatus[] {
    const [failed] = this.#statusOf(name).state === 'absent' ? this.#load([name]) : [];
    if (failed) throw new Failure(`${name} cannot run here: ${failed.reason}`);
    this.#detached.get(name)?.comeBack();
    this.#detached.delete(name);
    return this.list();
  }

  close(): void {
    for (const { name } of this.framework.list())
      this.framework.withdraw(this.#ids.get(name) as ProducerId);
  }

  #load(wanted: CryptoConfig['drivers']): AttachReport['absent'] {
    const { attached, absent } = attachDrivers(this.framework, wanted, this.#options);
    for (const { name, reason } of absent) this.#reasons.set(name, reason);
    for (const { name, id } of attached) {
      this.#ids.set(name, id);
      this.#reasons.set(name, 'it failed and left; the log says why');
    }
    return absent;
  }

  #statusOf(name: string): ProducerStatus {
    const reason = this.#reasons.get(name);
    if (reason === undefined) {
      throw new Failure(`there is no such producer; choose from ${DRIVER_NAMES.join(', ')}`);
    }
    const listing = this.framework.list().find((each) => each.name === name);
    if (listing) return { ...listing, state: 'attached', reason: null };
    const detached = this.#detached.get(name);
    if (detached) return { ...detached.listing, sessions: 0, state: 'detached', reason: null };
    return {
      name,
      hardware: name !== 'software',
      sessions: 0,
      requests: 0,
      state: 'absent',
      reason,
    };
  }
}
