import { closeSync, createWriteStream, fstatSync, openSync } from 'node:fs';
import type { Socket } from 'node:net';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { askAndStay } from '../daemon/control/client.js';
import { codeOf, Failure, messageOf } from '../failure.js';
import { printable } from '../printable.js';
import { sortBlocks } from '../tools/pcap/capture-blocks.js';
import type { KeyLine } from '../tools/pcap/capture-blocks.js';
import { checkNotOverwritten } from '../tools/pcap/writer.js';
import { appendWhole, removeIfEmpty } from './output.js';

const OWNER_ONLY = 0o600;

interface Options {
  output: string;
  keys?: string;
  socket: string;
}

interface Tally {
  packets: number;
  /** Known only once the gateway has ended the capture in good order. */
  lost?: number;
}

export async function capture(name: string, options: Options): Promise<void> {
  if (options.output === '-' && process.stdout.isTTY) {
    throw new Failure('a capture is binary; pipe it to "tshark -r -", or name a file with -o');
  }
  const request = { command: 'capture', name, keys: options.keys !== undefined } as const;
  const { result, socket } = await askAndStay(options.socket, request);
  const keyFiles = options.keys === undefined ? undefined : new KeyFiles(options.keys);
  const tally: Tally = { packets: 0 };
  let isOutputOurs = false;
  try {
    keyFiles?.open('wireshark');
    const output = openOutput(options);
    isOutputOurs = output !== process.stdout;
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => socket.end());
    console.error(`capturing ${result.tunnels.join(' inside ')}; end with Ctrl-C`);
    await pipeline(withoutNotes(socket, tally, keyFiles), output);
  } catch (error) {
    // The program that we feed has seen enough.
    if (codeOf(error) === 'EPIPE') return void (process.exitCode = 0);
    keyFiles?.removeIfEmpty();
    if (isOutputOurs) removeIfEmpty(options.output);
    throw error instanceof Failure ? error : new Failure(`cannot capture: ${messageOf(error)}`);
  } finally {
    socket.destroy();
    keyFiles?.close();
  }
  const lost = tally.lost ? `; ${tally.lost} more are left out, as the output was too slow` : '';
  console.error(`${tally.packets} ${tally.packets === 1 ? 'packet' : 'packets'} captured${lost}`);
  if (tally.lost === undefined) throw new Failure('the gateway stopped, or cut the capture off');
}

function openOutput({ output, keys }: Options): Writable {
  if (output === '-') return process.stdout;
  checkNotOverwritten(output, [keys]);
  const fd = openSync(output, 'w', OWNER_ONLY);
  if (!fstatSync(fd).isFile()) return createWriteStream('', { fd });
  return new Writable({
    write(blocks: Buffer, _encoding, done): void {
      try {
        appendWhole(output, fd, blocks);
      } catch (error) {
        return done(error as Error);
      }
      done();
    },
  });
}

/** Yields whole blocks only, so that the file is sound however the capture ends. */
async function* withoutNotes(
  socket: Socket,
  tally: Tally,
  keyFiles?: KeyFiles,
): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of socket) {
    const sorted = sortBlocks(Buffer.concat([rest, chunk as Buffer]));
    for (const { keys = [], lost } of sorted.notes) {
      for (const line of keys) keyFiles?.add(line);
      if (lost !== undefined) tally.lost = (tally.lost ?? 0) + lost;
    }
    tally.packets += sorted.packets;
    rest = sorted.rest;
    yield sorted.pcapng;
  }
}

class KeyFiles {
  readonly #descriptors = new Map<KeyLine['format'], number>();

  constructor(private readonly path: string) {}

  /** Always a new file: an old one could be a link, or open to others. */
  open(format: KeyLine['format']): number {
    const path = this.#pathOf(format);
    try {
      const fd = openSync(path, 'wx', OWNER_ONLY);
      this.#descriptors.set(format, fd);
      if (format === 'xfrm') {
        console.error(
          `keys that Wireshark cannot take go to ${printable(path)}, for "replay --sa"`,
        );
      }
      if (format === 'ikev2') console.error(`IKE's keys go to ${printable(path)}`);
      return fd;
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
      throw new Failure(`${path} exists. Keys go to a new file only; remove it, or name another.`);
    }
  }

  add({ format, text }: KeyLine): void {
    const fd = this.#descriptors.get(format) ?? this.open(format);
    appendWhole(this.#pathOf(format), fd, `${text}\n`);
  }

  /** An empty file would only make the next try fail. */
  removeIfEmpty(): void {
    for (const format of this.#descriptors.keys()) removeIfEmpty(this.#pathOf(format));
  }

  #pathOf(format: KeyLine['format']): string {
    return format === 'wireshark' ? this.path : `${this.path}.${format}`;
  }

  close(): void {
    for (const fd of this.#descriptors.values()) closeSync(fd);
  }
}
