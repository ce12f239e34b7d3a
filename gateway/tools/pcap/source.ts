// The bytes of a capture, chunk by chunk. A chunk is valid only until the next one is asked for.
import { fstatSync, read } from 'node:fs';
import { open } from 'node:fs/promises';
import { finished } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { createGunzip } from 'node:zlib';
import { codeOf, Failure, messageOf } from '../../failure.js';
import { DamagedCapture } from './format.js';

export type Chunks = AsyncIterable<Uint8Array>;

const CHUNK_BYTES = 1024 * 1024;
/** DEFLATE can grow a thousandfold, so this bounds what one step holds to 16 MB. */
const GZIP_STEP_BYTES = 16 * 1024;
/** No capture starts with it, so one byte tells. */
const GZIP_FIRST_BYTE = 0x1f;
const RETRY_MS = 10;

const readAsync = promisify(read);

export class CutGzip extends Error {}

/** Reuses two buffers. A stream would leave each chunk to the collector, and memory would swell. */
export async function* descriptorChunks(descriptor: number): Chunks {
  // A read from a pipe may never return, so only a file is read ahead.
  const readsAhead = fstatSync(descriptor).isFile();
  const buffers = [0, 1].map(() => Buffer.allocUnsafeSlow(CHUNK_BYTES));
  const readNext = (): Promise<Buffer | Failure> => readChunk(descriptor, buffers.reverse()[0]);
  let ahead: Promise<Buffer | Failure> | undefined;
  try {
    for (;;) {
      const chunk = await (ahead ?? readNext());
      if (chunk instanceof Failure) throw chunk;
      if (chunk.length === 0) return;
      if (readsAhead) ahead = readNext();
      yield chunk;
    }
  } finally {
    await ahead;
  }
}

async function readChunk(descriptor: number, buffer: Buffer): Promise<Buffer | Failure> {
  for (;;) {
    try {
      const { bytesRead } = await readAsync(descriptor, buffer, 0, buffer.length, null);
      return buffer.subarray(0, bytesRead);
    } catch (error) {
      // Whoever shares a pipe with us may have made it non-blocking.
      if (codeOf(error) !== 'EAGAIN') return unreadable(error);
      await sleep(RETRY_MS);
    }
  }
}

export async function* fileChunks(path: string): Chunks {
  const file = await open(path).catch((error: unknown) => Promise.reject(unreadable(error)));
  try {
    yield* descriptorChunks(file.fd);
  } finally {
    await file.close();
  }
}

function unreadable(error: unknown): Failure {
  return new Failure(`the capture cannot be read: ${messageOf(error)}`, { cause: error });
}

/** Inflates gzip, and passes anything else on. All that precedes any damage comes out first. */
export async function* unzipped(chunks: Chunks | Iterable<Uint8Array>): Chunks {
  let inflater: Inflater | undefined;
  let isFirst = true;
  try {
    for await (const chunk of chunks) {
      if (isFirst && chunk[0] === GZIP_FIRST_BYTE) inflater = new Inflater();
      isFirst &&= chunk.length === 0;
      const step = inflater ? GZIP_STEP_BYTES : CHUNK_BYTES;
      for (let at = 0; at < chunk.length; at += step) {
        const piece = chunk.subarray(at, at + step);
        if (inflater) yield* inflater.inflate(piece);
        else yield piece;
      }
    }
    if (inflater) yield* inflater.inflate();
  } finally {
    inflater?.close();
  }
}

/** Driven by hand, because a failed stream discards the output that it still holds. */
class Inflater {
  readonly #gunzip = createGunzip({ chunkSize: 4 * GZIP_STEP_BYTES });
  readonly #output: Buffer[] = [];
  #error: unknown;
  #hasEnded = false;
  #wake = (): void => {};

  constructor() {
    this.#gunzip.on('data', (chunk: Buffer) => this.#output.push(chunk));
    void finished(this.#gunzip)
      .catch((error: unknown) => (this.#error = error))
      .then(() => {
        this.#hasEnded = true;
        this.#wake();
      });
  }

  /** Without a piece, it ends the stream. */
  async *inflate(piece?: Uint8Array): Chunks {
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
      if (this.#hasEnded) resolve();
      else if (piece) this.#gunzip.write(piece, () => resolve());
      else this.#gunzip.end();
    });
    yield* this.#output.splice(0);
    if (codeOf(this.#error) === 'Z_BUF_ERROR') throw new CutGzip();
    if (this.#error) throw new DamagedCapture(`its gzip is corrupt (${messageOf(this.#error)})`);
  }

  close(): void {
    this.#gunzip.destroy();
  }
}
