import type { Writable } from 'node:stream';

const REDRAW_MS = 200;
const CLEAR_LINE = '\r\x1b[K';

/** One line on a terminal, redrawn as the capture is read. */
export class Progress {
  readonly #terminal: Writable;
  readonly #totalBytes: number;
  #bytes = 0;
  #drawnMs = -Infinity;

  /** `totalBytes` is 0 if it is not known. */
  constructor(terminal: Writable, totalBytes: number) {
    this.#terminal = terminal;
    this.#totalBytes = totalBytes;
  }

  advance(bytes: number): void {
    this.#bytes += bytes;
    const nowMs = performance.now();
    if (nowMs - this.#drawnMs < REDRAW_MS) return;
    this.#drawnMs = nowMs;
    const share =
      this.#totalBytes > 0 ? ` (${Math.floor((100 * this.#bytes) / this.#totalBytes)}%)` : '';
    this.#terminal.write(`${CLEAR_LINE}read ${(this.#bytes / 1e6).toFixed(1)} MB${share}`);
  }

  clear(): void {
    this.#terminal.write(CLEAR_LINE);
  }
}
