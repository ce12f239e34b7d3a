// The paper's figure 4. The job and the streams take turns on one thread, as its processes did on
// one CPU: in each turn the job does a slice, and each stream that has its answer asks again.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { sampleRequests } from '../../../drivers/measure.js';
import type { Framework } from '../../../ocf/framework.js';
import { measureRow } from './experiment.js';
import type { ResultTable } from './experiment.js';
import { frameworkWith, SUITES } from './load.js';

const STREAMS = [0, 1, 2, 4, 8, 16, 24];
const REQUEST_BYTES = 8192;
const MULTIPLICATIONS_PER_SLICE = 400_000;
const SLICES_PER_SECOND = 400;

function multiply(product: Int32Array): void {
  let value = product[0];
  for (let count = 0; count < MULTIPLICATIONS_PER_SLICE; count++)
    value = Math.imul(value, 69_069) ^ count;
  product[0] = value;
}

async function jobMs(framework: Framework, streams: number, slices: number): Promise<number> {
  const session = framework.newSession(SUITES['3des']);
  const idle = sampleRequests(SUITES['3des'], streams, REQUEST_BYTES);
  for (const request of idle)
    Object.assign(request, { session, callback: () => idle.push(request) });
  const product = Int32Array.of(1);
  const startMs = performance.now();
  for (let slice = 0; slice < slices; slice++) {
    for (const request of idle.splice(0)) framework.dispatch(request);
    framework.flush();
    multiply(product);
    await nextTurn();
  }
  const ms = performance.now() - startMs;
  while (idle.length < streams) await nextTurn();
  framework.freeSession(session);
  return ms;
}

export async function contention(seconds: number): Promise<ResultTable[]> {
  const rows: ResultTable['rows'] = [];
  const slices = Math.ceil(seconds * SLICES_PER_SECOND);
  for (const name of ['openssl', 'workers']) {
    const framework = frameworkWith(name);
    if (framework === undefined) continue;
    await jobMs(framework, 1, slices);
    rows.push(await measureRow(name, STREAMS, (streams) => jobMs(framework, streams, slices)));
  }
  const title = 'Figure 4: the time of a CPU-bound job beside streams of 3DES';
  return [{ name: 'contention', title, unit: 'ms', across: 'streams', columns: STREAMS, rows }];
}
