import { once } from 'node:events';
import { getHeapSpaceStatistics } from 'node:v8';
import { Worker } from 'node:worker_threads';
import t from 'tap';
import { tuneForGateway } from '#gateway/daemon/v8-settings.js';

const youngBytes = () =>
  getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_size;

t.test('the young generation does not grow, even after a thread has started', async (t) => {
  tuneForGateway();
  await once(new Worker('', { eval: true }), 'exit');
  const before = youngBytes();
  const survivors = Array.from({ length: 300_000 }, (_, index) => ({ index }));
  t.ok(youngBytes() <= before, `${youngBytes()} bytes, with ${survivors.length} objects`);
});
