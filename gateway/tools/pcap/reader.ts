// Turns the chunks of a capture into frames. Only a record that spans two chunks is copied.
import { Failure } from '../../failure.js';
import { Frame, viewOf } from './format.js';
import type { CaptureFormat } from './format.js';
import { Pcap } from './pcap.js';
import { Pcapng } from './pcapng.js';

const MAGIC_BYTES = 4;

export class CaptureReader {
  readonly #frame = new Frame();
  #chunk = this.#frame.bytes;
  #chunkView = this.#frame.view;
  #start = 0;
  /** The beginning of a record that the chunks so far have not finished. */
  #held = this.#frame.bytes;
  #heldView = this.#frame.view;
  #heldLength = 0;
  #format: CaptureFormat | undefined;

  get isRecognised(): boolean {
    return this.#format !== undefined;
  }

  get isInMidRecord(): boolean {
    return this.#heldLength > 0;
  }

  /** Call it only after `next` has run dry, and leave the chunk alone until it does again. */
  push(chunk: Uint8Array): void {
    // Not a Buffer, whose `subarray` is several times slower.
    this.#chunk = new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length);
    this.#chunkView = viewOf(chunk);
    this.#start = 0;
    if (!this.#format && this.#hold(MAGIC_BYTES)) this.#format = recognise(this.#heldView);
  }

  /** The next whole frame, which is valid until the next call. */
  next(): Frame | undefined {
    const format = this.#format;
    if (format === undefined) return undefined;
    for (;;) {
      const at = this.#start;
      const left = this.#chunk.length - at;
      const isInChunk = this.#heldLength === 0 && left >= format.prefixBytes;
      const length = isInChunk ? format.recordBytes(this.#chunkView, at) : Infinity;
      if (length <= left) {
        this.#start += length;
        if (this.#read(format, this.#chunk, this.#chunkView, at)) return this.#frame;
      } else if (
        this.#hold(format.prefixBytes) &&
        this.#hold(format.recordBytes(this.#heldView, 0))
      ) {
        this.#heldLength = 0;
        if (this.#read(format, this.#held, this.#heldView, 0)) return this.#frame;
      } else {
        return undefined;
      }
    }
  }

  #read(format: CaptureFormat, bytes: Uint8Array, view: DataView, at: number): boolean {
    this.#frame.bytes = bytes;
    this.#frame.view = view;
    return format.read(view, at, this.#frame);
  }

  /** Takes from the chunk until `length` bytes are held, and says whether they are. */
  #hold(length: number): boolean {
    if (length <= this.#heldLength) return true;
    if (length > this.#held.length) {
      const larger = new Uint8Array(2 * length);
      larger.set(this.#held);
      this.#held = larger;
      this.#heldView = viewOf(larger);
    }
    const piece = this.#chunk.subarray(this.#start, this.#start + length - this.#heldLength);
    this.#held.set(piece, this.#heldLength);
    this.#start += piece.length;
    this.#heldLength += piece.length;
    return this.#heldLength === length;
  }
}

function recognise(view: DataView): CaptureFormat {
  const format = Pcap.recognise(view) ?? Pcapng.recognise(view);
  if (format !== undefined) return format;
  throw new Failure(
    'the capture is neither pcap nor pcapng; convert it with editcap, or unpack it unless it is gzip',
  );
}
