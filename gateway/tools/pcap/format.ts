// What the readers of pcap and pcapng share.
import { Failure } from '../../failure.js';

/** libpcap's own limit on a frame. */
export const MAX_FRAME_BYTES = 256 * 1024;
/** The limit on a pcapng block. Wireshark's is the same. */
export const MAX_RECORD_BYTES = 16 * 1024 * 1024;

/** One captured frame. The reader reuses both the object and its bytes. */
export class Frame {
  bytes: Uint8Array = new Uint8Array(0);
  view = viewOf(this.bytes);
  start = 0;
  end = 0;
  /** Whether the snap length took some of it. */
  isCut = false;
  linkType = 0;
  seconds = 0;
  microseconds = 0;
}

export interface CaptureFormat {
  /** How much of a record `recordBytes` needs to see. */
  readonly prefixBytes: number;
  recordBytes(view: DataView, at: number): number;
  /** Takes in a whole record, and says whether it was a frame. */
  read(view: DataView, at: number, frame: Frame): boolean;
}

export function viewOf({ buffer, byteOffset, length }: Uint8Array): DataView {
  return new DataView(buffer, byteOffset, length);
}

/** Nothing can be read past this point. */
export class DamagedCapture extends Failure {}
