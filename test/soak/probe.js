import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

const PROGRAM = new URL('programs/probe.js', import.meta.url).href;

/** Reaches into one gateway process, to weigh it and to step its calendar. */
export class Probe {
  #file;

  constructor(lab) {
    this.#file = lab.file('probe');
    this.shiftClock(0);
  }

  /** The options of `startGateway` that put the probe in. */
  get options() {
    return { nodeOptions: ['--expose-gc', '--import', PROGRAM], env: { SOAK_PROBE: this.#file } };
  }

  /** Takes effect with the next `weigh`. */
  shiftClock(byMs) {
    writeFileSync(`${this.#file}.shift`, `${byMs}`);
  }

  async weigh({ process: running }) {
    rmSync(this.#file, { force: true });
    await running.signal('SIGUSR2');
    await running.until('weighing itself', () => existsSync(this.#file), { intervalMs: 20 });
    const { rss, heap, packetHeaps } = JSON.parse(readFileSync(this.#file, 'utf8'));
    return {
      residentMb: rss / 1e6,
      threads: packetHeaps.length,
      heapMb: heap / 1e6,
      packetHeapMb: Math.max(...packetHeaps) / 1e6,
      descriptors: readdirSync(`/proc/${running.pid}/fd`).length,
    };
  }
}
