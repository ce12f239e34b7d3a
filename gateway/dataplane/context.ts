import type { PacketIo } from './addon.js';
import type { Inbox } from './inbox.js';
import type { Offload } from './offload.js';
import type { DataplaneOptions } from './options.js';

/** What the devices and sockets of one dataplane share. */
export interface DataplaneContext extends DataplaneOptions {
  io: PacketIo;
  inbox: Inbox;
  offloads: Record<'tunSegmenting' | 'tunMerging' | 'udpSegmenting' | 'udpMerging', Offload>;
  /** Calls `read` whenever `fd` is ready, and then writes what came of it. Returns its undoing. */
  watch(fd: number, read: (hasError: boolean) => void): () => void;
}
