import { availableParallelism } from 'node:os';
import type { Framework } from '../../../ocf/framework.js';
import { KEY_KINDS } from '../../../ocf/keys/operations.js';
import { isOnToken } from '../../../ocf/keys/queue.js';
import type { ProducerId } from '../../../ocf/registry.js';
import { KeyThreads, REQUESTS_PER_THREAD } from '../../key-threads.js';
import { performOnPool } from './pooled-x25519.js';

const MAX_THREADS = 4;
const IDLE_MS = 2000;

export function registerSoftwareKeys(framework: Framework, id: ProducerId): void {
  // One core is left to the packets.
  const maxThreads = Math.max(1, Math.min(MAX_THREADS, availableParallelism() - 1));
  const script = new URL('./thread.js', import.meta.url);
  const threads = new KeyThreads(framework, { script, maxThreads, idleMs: IDLE_MS });
  framework.kregister(id, KEY_KINDS, {
    depth: maxThreads * REQUESTS_PER_THREAD,
    accepts: (operation) => !isOnToken(operation),
    process(request) {
      const pooled = performOnPool(request.operation);
      if (!pooled) return threads.process(request);
      pooled.then(
        (result) => framework.kdone(request, { status: 'ok', result }),
        () => {
          const message = "the peer's public value has the wrong size or a small order";
          framework.kdone(request, { status: 'EINVAL', message });
        },
      );
    },
    withdrawn: () => threads.stop(),
  });
}
