// Writes raw IP packets as pcap.
import { fstatSync, statSync } from 'node:fs';
import { lstat, open, rm } from 'node:fs/promises';
import type { FileHandle } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import type { Packet } from '../../../ipsec/packet.js';
import { Failure, messageOf } from '../../failure.js';
import { viewOf } from './format.js';
import { LinkType } from './link.js';
import { FILE_HEADER_BYTES, MICROSECOND_MAGIC, RECORD_HEADER_BYTES } from './pcap.js';

const SNAP_LENGTH = 65535;
const FIRST_BUFFER_BYTES = 64 * 1024;
/** What comes out of an SA was meant to be secret. */
const OWNER_ONLY = 0o600;

export class PcapWriter {
  readonly #target: string | Writable;
  #file: FileHandle | undefined;
  #writing: Promise<Failure | void> | undefined;
  #spare = Buffer.alloc(FIRST_BUFFER_BYTES);
  #bytes = Buffer.alloc(FIRST_BUFFER_BYTES);
  #view = viewOf(this.#bytes);
  #length = FILE_HEADER_BYTES;

  /** A file is not touched before the first `flush`. A stream is left open. */
  constructor(target: string | Writable) {
    this.#target = target;
    this.#bytes.writeUInt32LE(MICROSECOND_MAGIC, 0);
    this.#bytes.writeUInt16LE(2, 4);
    this.#bytes.writeUInt16LE(4, 6);
    this.#bytes.writeUInt32LE(SNAP_LENGTH, 16);
    this.#bytes.writeUInt32LE(LinkType.Raw, 20);
  }

  get heldBytes(): number {
    return this.#length;
  }

  add(packet: Packet, seconds: number, microseconds: number): void {
    const at = this.#length;
    this.#length += RECORD_HEADER_BYTES + packet.length;
    if (this.#length > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.#length);
      this.#bytes.copy(larger, 0, 0, at);
      this.#bytes = larger;
      this.#view = viewOf(larger);
    }
    const view = this.#view;
    view.setInt32(at, seconds, true);
    view.setInt32(at + 4, microseconds, true);
    view.setInt32(at + 8, packet.length, true);
    view.setInt32(at + 12, packet.length, true);
    this.#bytes.set(packet.bytes.subarray(packet.start, packet.end), at + RECORD_HEADER_BYTES);
  }

  /** Waits only for the write before, so that one buffer fills while the other is written. */
  async flush(): Promise<void> {
    await this.#settle();
    const held = this.#bytes.subarray(0, this.#length);
    [this.#bytes, this.#spare] = [this.#spare, this.#bytes];
    this.#view = viewOf(this.#bytes);
    this.#length = 0;
    this.#writing = this.#write(held).catch((error: unknown) => {
      return new Failure(`the output cannot be written: ${messageOf(error)}`, { cause: error });
    });
  }

  async close(): Promise<void> {
    try {
      await this.#settle();
    } catch (error) {
      await this.#discardFile();
      throw error;
    } finally {
      await this.#file?.close();
    }
  }

  /** A part would pass for the whole. A link or a device is none of our making, and stays. */
  async #discardFile(): Promise<void> {
    const path = this.#target;
    if (this.#file && typeof path === 'string' && (await lstat(path)).isFile()) await rm(path);
  }

  async #settle(): Promise<void> {
    const failure = await this.#writing;
    if (failure) throw failure;
  }

  async #write(bytes: Buffer): Promise<void> {
    const target = this.#target;
    if (typeof target !== 'string') return writeCopy(target, bytes);
    this.#file ??= await open(target, 'w', OWNER_ONLY);
    for (let at = 0; at < bytes.length;) at += (await this.#file.write(bytes, at)).bytesWritten;
  }
}

/** A stream may keep what it is given. */
function writeCopy(stream: Writable, bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) => {
    stream.write(Buffer.from(bytes), (error) => (error ? reject(error) : resolve()));
  });
}

/** Each of `inputs` is a path, a descriptor, or something that is no file. */
export function checkNotOverwritten(output: unknown, inputs: readonly unknown[]): void {
  const target = fileIdOf(output);
  if (target === undefined || !inputs.some((input) => fileIdOf(input) === target)) return;
  throw new Failure('the output would overwrite the capture or a key file; give it another name');
}

function fileIdOf(file: unknown): string | undefined {
  try {
    if (typeof file !== 'string' && typeof file !== 'number') return undefined;
    const stats = typeof file === 'string' ? statSync(file) : fstatSync(file);
    return stats.isFile() ? `${stats.dev} ${stats.ino}` : undefined;
  } catch {
    // Whoever opens it will say what is wrong.
    return undefined;
  }
}
