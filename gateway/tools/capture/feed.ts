// Blocks on their way to one reader. It would rather lose a packet than wait for that reader.
import type { Socket } from 'node:net';
import {
  fileHeader,
  noteBlock,
  packetBlockBytes,
  writePacketBlock,
} from '../pcap/capture-blocks.js';
import type { CaptureDirection, Note } from '../pcap/capture-blocks.js';

/** Holds the largest packet. */
const CHUNK_BYTES = 128 * 1024;
const MAX_UNREAD_BYTES = 8 << 20;
const END_TIMEOUT_MS = 30_000;

export class Feed {
  readonly #reader: Socket;
  readonly #epochOffsetMs = Date.now() - performance.now();
  #chunk = Buffer.alloc(CHUNK_BYTES);
  #written = 0;
  #filled = 0;
  #flushing?: NodeJS.Immediate;
  #lost = 0;

  constructor(reader: Socket) {
    this.#reader = reader;
    reader.write(fileHeader());
  }

  addPacket(data: Uint8Array, direction: CaptureDirection): void {
    if (this.#reader.writableLength > MAX_UNREAD_BYTES) return void this.#lost++;
    const bytes = packetBlockBytes(data.length);
    if (this.#filled + bytes > CHUNK_BYTES) {
      this.#flush();
      this.#chunk = Buffer.alloc(CHUNK_BYTES);
      this.#written = this.#filled = 0;
    }
    const epochMs = this.#epochOffsetMs + performance.now();
    writePacketBlock(this.#chunk, this.#filled, data, direction, epochMs);
    this.#filled += bytes;
    this.#flushing ??= setImmediate(() => this.#flush());
  }

  /** A note is never left out. A reader that lets even those pile up is cut off. */
  addNote(note: Note): void {
    this.#flush();
    if (this.#reader.writableLength > 2 * MAX_UNREAD_BYTES) this.#reader.destroy();
    else this.#reader.write(noteBlock(note));
  }

  end(): void {
    this.addNote({ lost: this.#lost });
    this.#reader.setTimeout(END_TIMEOUT_MS, () => this.#reader.destroy());
    this.#reader.end(() => this.#reader.destroy());
  }

  #flush(): void {
    clearImmediate(this.#flushing);
    this.#flushing = undefined;
    if (this.#filled === this.#written) return;
    this.#reader.write(this.#chunk.subarray(this.#written, this.#filled));
    this.#written = this.#filled;
  }
}
