import { readFileSync } from 'node:fs';
import t from 'tap';
import { Resolver } from '#gateway/tunnels/resolver.js';
import { until } from '../../support/until.js';

const children = () => readFileSync('/proc/thread-self/children', 'latin1').trim();

t.test('the process that looks up names has no secret, and soon ends', async (t) => {
  process.env.BRANCH_PSK = 'hunter2';
  const resolver = new Resolver();
  const ask = () => resolver.lookUp({ name: '127.0.0.1', family: 4 });
  t.same(await ask(), { addresses: ['127.0.0.1'] });
  t.notMatch(readFileSync(`/proc/${children()}/environ`, 'latin1'), /hunter2/);
  await until('its end', () => children() === '');
  t.same(await ask(), { addresses: ['127.0.0.1'] }, 'another takes its place');
});
