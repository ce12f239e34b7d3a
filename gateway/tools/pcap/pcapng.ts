// pcapng: sections of blocks, each section with its own byte order and interfaces.
import { DamagedCapture, MAX_RECORD_BYTES } from './format.js';
import type { CaptureFormat, Frame } from './format.js';

export const Block = {
  Section: 0x0a0d0d0a,
  Interface: 1,
  Obsolete: 2,
  Simple: 3,
  Enhanced: 6,
} as const;
const Option = { End: 0, TimeResolution: 9, TimeOffset: 14 } as const;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
/** The type and the length in front, and the length again behind. */
export const EMPTY_BLOCK_BYTES = 12;
const MAX_INTERFACES = 65_536;

interface Interface {
  readonly linkType: number;
  readonly snapLength: number;
  ticksPerSecond: number;
  offsetSeconds: number;
}

export class Pcapng implements CaptureFormat {
  readonly prefixBytes = EMPTY_BLOCK_BYTES;
  #littleEndian = true;
  #interfaces: Interface[] = [];

  static recognise(view: DataView): Pcapng | undefined {
    return view.getUint32(0) === Block.Section ? new Pcapng() : undefined;
  }

  recordBytes(view: DataView, at: number): number {
    if (view.getUint32(at) === Block.Section) {
      this.#littleEndian = view.getUint32(at + 8, true) === BYTE_ORDER_MAGIC;
      if (view.getUint32(at + 8, this.#littleEndian) !== BYTE_ORDER_MAGIC) {
        throw new DamagedCapture('a section has no valid byte order');
      }
    }
    const length = view.getUint32(at + 4, this.#littleEndian);
    if (length >= EMPTY_BLOCK_BYTES && length <= MAX_RECORD_BYTES && length % 4 === 0)
      return length;
    throw new DamagedCapture(`a block claims ${length} bytes; the limit is ${MAX_RECORD_BYTES}`);
  }

  read(view: DataView, at: number, frame: Frame): boolean {
    const type = view.getUint32(at, this.#littleEndian);
    const length = view.getUint32(at + 4, this.#littleEndian);
    const body = at + 8;
    const end = at + length - 4;
    if (view.getUint32(end, this.#littleEndian) !== length) {
      throw new DamagedCapture('the two lengths of a block differ');
    }
    if (type === Block.Section) this.#interfaces = [];
    else if (type === Block.Interface) this.#readInterface(view, body, end);
    else if (type === Block.Simple) this.#readSimple(view, body, end, frame);
    else if (type === Block.Enhanced || type === Block.Obsolete) {
      this.#readPacket(view, type, body, end, frame);
    }
    return type === Block.Enhanced || type === Block.Simple || type === Block.Obsolete;
  }

  #readInterface(view: DataView, body: number, end: number): void {
    const littleEndian = this.#littleEndian;
    checkFits(body + 8, end);
    const device = {
      linkType: view.getUint16(body, littleEndian),
      snapLength: view.getUint32(body + 4, littleEndian) || Infinity,
      ticksPerSecond: 1e6,
      offsetSeconds: 0,
    };
    for (let at = body + 8; at + 4 <= end;) {
      const code = view.getUint16(at, littleEndian);
      const length = view.getUint16(at + 2, littleEndian);
      if (code === Option.End) break;
      checkFits(at + 4 + length, end);
      if (code === Option.TimeResolution && length === 1) {
        const resolution = view.getUint8(at + 4);
        device.ticksPerSecond = (resolution & 0x80 ? 2 : 10) ** (resolution & 0x7f);
      } else if (code === Option.TimeOffset && length === 8) {
        device.offsetSeconds = Number(view.getBigInt64(at + 4, littleEndian));
      }
      at += 4 + Math.ceil(length / 4) * 4;
    }
    if (this.#interfaces.push(device) > MAX_INTERFACES) {
      throw new DamagedCapture(`a section has more than ${MAX_INTERFACES} interfaces`);
    }
  }

  #readPacket(view: DataView, type: number, body: number, end: number, frame: Frame): void {
    const littleEndian = this.#littleEndian;
    checkFits(body + 20, end);
    const device = this.#interface(
      type === Block.Enhanced
        ? view.getUint32(body, littleEndian)
        : view.getUint16(body, littleEndian),
    );
    const captured = view.getUint32(body + 12, littleEndian);
    checkFits(body + 20 + captured, end);
    setTime(
      frame,
      device,
      view.getUint32(body + 4, littleEndian),
      view.getUint32(body + 8, littleEndian),
    );
    frame.start = body + 20;
    frame.end = frame.start + captured;
    frame.isCut = captured < view.getUint32(body + 16, littleEndian);
    frame.linkType = device.linkType;
  }

  #readSimple(view: DataView, body: number, end: number, frame: Frame): void {
    checkFits(body + 4, end);
    const { linkType, snapLength } = this.#interface(0);
    const original = view.getUint32(body, this.#littleEndian);
    frame.start = body + 4;
    frame.end = Math.min(frame.start + Math.min(original, snapLength), end);
    frame.isCut = frame.end - frame.start < original;
    frame.linkType = linkType;
    frame.seconds = frame.microseconds = 0;
  }

  #interface(id: number): Interface {
    if (id < this.#interfaces.length) return this.#interfaces[id];
    throw new DamagedCapture(`a frame names interface ${id}, which the capture does not describe`);
  }
}

function checkFits(needed: number, end: number): void {
  if (needed > end) throw new DamagedCapture('a block is shorter than its contents');
}

/** Long division by 16 bits at a time, since nanoseconds since 1970 do not fit a double. */
function setTime(frame: Frame, device: Interface, high: number, low: number): void {
  const { ticksPerSecond } = device;
  const upper = high * 0x10000 + (low >>> 16);
  const rest = (upper % ticksPerSecond) * 0x10000 + (low & 0xffff);
  const seconds = Math.floor(upper / ticksPerSecond) * 0x10000 + Math.floor(rest / ticksPerSecond);
  frame.seconds = seconds + device.offsetSeconds;
  frame.microseconds = Math.floor(((rest % ticksPerSecond) * 1e6) / ticksPerSecond);
}
