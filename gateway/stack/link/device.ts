// The packet thread's end of the link to the stack, in the place of a TUN device.
import type { AttachDevice } from '../../dataplane/dataplane.js';
import { RingReader, RingWriter } from './ring.js';

export interface LinkDescription {
  readonly fromStack: SharedArrayBuffer;
  readonly toStack: SharedArrayBuffer;
}

export const attachDevice: AttachDevice<LinkDescription> = (dataplane, interfaceId, link) => {
  const { pool, drops, engine, crypto } = dataplane.options;
  const writer = new RingWriter(link.toStack);
  const reader = new RingReader(link.fromStack, {
    pool,
    onBatchStart: () => crypto?.expectFlush(),
    accept(packet) {
      if (packet === undefined) return void drops.no_buffer++;
      packet.interfaceId = interfaceId;
      engine.output(packet);
    },
    onBatchEnd: () => crypto?.flush(),
  });
  return {
    outbox: {
      isListed: false,
      add(packet) {
        if (!writer.add(packet)) drops.receive_queue_full++;
        pool.release(packet);
      },
      flush: () => writer.publish(),
    },
    detach: () => reader.stop(),
  };
};
