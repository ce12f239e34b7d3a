// The inbound SPIs and CPIs that we offer. Key management chooses them, so it need not ask an engine.
import type { SaParams } from '../keying.js';
import type { Random } from '../random.js';

type Identifier = Pick<SaParams, 'protocol' | 'spi'>;

/** Lower SPIs are reserved (RFC 4303 §2.1). */
const FIRST_SPI = 256;
/** The range for negotiation (RFC 3173 §3.3). */
const FIRST_CPI = 256;
const CPI_COUNT = 61440 - FIRST_CPI;

export class Spis {
  readonly #reserved = new Set<number>();
  readonly #installed: Record<SaParams['protocol'], Set<number>> = {
    esp: new Set(),
    ah: new Set(),
    ipcomp: new Set(),
  };
  #cpiIndex: number | undefined;

  constructor(private readonly random: Random) {}

  /** SPIs only. A CPI needs no reserving. */
  get reserved(): ReadonlySet<number> {
    return this.#reserved;
  }

  reserve(protocol: SaParams['protocol']): number {
    if (protocol === 'ipcomp') return this.#nextCpi();
    const { esp, ah } = this.#installed;
    for (;;) {
      const spi = this.random.nextWord() >>> 0;
      if (spi < FIRST_SPI || this.#reserved.has(spi) || esp.has(spi) || ah.has(spi)) continue;
      this.#reserved.add(spi);
      return spi;
    }
  }

  /** Returns whether it was still reserved. */
  release({ protocol, spi }: Identifier): boolean {
    return protocol !== 'ipcomp' && this.#reserved.delete(spi);
  }

  install(sa: Identifier): void {
    this.release(sa);
    this.#installed[sa.protocol].add(sa.spi);
  }

  remove({ protocol, spi }: Identifier): void {
    this.#installed[protocol].delete(spi);
  }

  /**
   * We need no CPI to be unique, but Linux refuses a second SA with the same one (RFC 3173 §4.1).
   * They go in turn, so that none repeats while it is being negotiated. The first is random, since
   * a peer may still hold those from before our restart.
   */
  #nextCpi(): number {
    const { ipcomp } = this.#installed;
    this.#cpiIndex ??= this.random.nextWord() >>> 0;
    do {
      this.#cpiIndex = (this.#cpiIndex + 1) % CPI_COUNT;
    } while (ipcomp.has(FIRST_CPI + this.#cpiIndex) && ipcomp.size < CPI_COUNT);
    return FIRST_CPI + this.#cpiIndex;
  }
}
