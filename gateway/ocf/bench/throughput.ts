// The paper's figure 1, and what the framework costs.
import { BatchProducer } from '../../../drivers/batch/producer.js';
import { sampleRequests } from '../../../drivers/measure.js';
import type { Binding } from '../../../ocf/binding.js';
import type { Framework } from '../../../ocf/framework.js';
import { ReusableBatch } from '../../../ocf/producer.js';
import type { Request, Status } from '../../../ocf/request.js';
import { measureRow } from './experiment.js';
import type { ResultTable } from './experiment.js';
import { frameworkWith, measureMbps, RequestStream, SUITES, toMbps } from './load.js';
import type { Load } from './load.js';

/** About what one wake-up of a busy gateway brings. */
const IN_FLIGHT = 64;
const SIZES = [64, 256, 1024, 1400, 8192];
/** Two things are compared in many short turns, so that both meet the same noise. */
const TURN_SECONDS = 0.002;
const MIN_TURNS = 15;

type Measure = (seconds: number) => Promise<number> | number;

function available(drivers: readonly string[]): [name: string, framework: Framework][] {
  return drivers.flatMap((name) => {
    const framework = frameworkWith(name);
    return framework ? [[name, framework] as [string, Framework]] : [];
  });
}

export async function throughput(seconds: number): Promise<ResultTable[]> {
  const rows: ResultTable['rows'] = [];
  const plan = [
    ['null', ['openssl']],
    ['aes128gcm16', ['ipsec-mb', 'openssl', 'workers', 'software']],
  ] as const;
  for (const [suite, drivers] of plan) {
    for (const [name, framework] of available(drivers)) {
      const measure = (bytes: number): Promise<number> =>
        measureMbps(framework, { params: SUITES[suite], bytes, inFlight: IN_FLIGHT, seconds });
      rows.push(await measureRow(suite === 'null' ? suite : name, SIZES, measure));
    }
  }
  const title = 'Figure 1: the null algorithm, and AES-128-GCM on each producer';
  return [{ name: 'throughput', title, unit: 'Mbit/s', across: 'bytes', columns: SIZES, rows }];
}

export async function overhead(seconds: number): Promise<ResultTable[]> {
  const columns = [1400, 8192];
  const rows: ResultTable['rows'] = [];
  for (const [name, framework] of available(['ipsec-mb', 'openssl'])) {
    const measure = (bytes: number): Promise<number> => {
      const load = { params: SUITES.aes128gcm16, bytes, inFlight: IN_FLIGHT };
      const stream = new RequestStream(framework, load);
      return percentOf(stream.mbps, direct(name, load, stream.buffer), seconds).finally(() =>
        stream.close(),
      );
    };
    rows.push(await measureRow(name, columns, measure));
  }
  const title = 'AES-128-GCM through the framework, against the producer called directly';
  return [{ name: 'overhead', title, unit: '%', across: 'bytes', columns, rows }];
}

export async function auto(seconds: number): Promise<ResultTable[]> {
  const columns = [64, 1408, 8192];
  const rows: ResultTable['rows'] = [];
  const [[, all], ...singles] = available(['auto', 'ipsec-mb', 'openssl', 'workers']);
  for (const suite of ['aes128gcm16', 'aes128-sha256', '3des'] as const) {
    const able = singles.filter(([name]) => suite !== '3des' || name !== 'ipsec-mb');
    const measure = async (bytes: number): Promise<number> => {
      const load = { params: SUITES[suite], bytes, inFlight: IN_FLIGHT };
      const together = new RequestStream(all, load);
      const alone = able.map(([, framework]) => new RequestStream(framework, load));
      // Against the best, the ratio is the lowest.
      const percents: number[] = [];
      for (const each of alone) percents.push(await percentOf(together.mbps, each.mbps, seconds));
      for (const stream of [together, ...alone]) stream.close();
      return Math.min(...percents);
    };
    if (able.length > 0) rows.push(await measureRow(suite, columns, measure));
  }
  const title = 'All producers together, against the best single one';
  return [{ name: 'auto', title, unit: '%', across: 'bytes', columns, rows }];
}

/** The median of the turns, after one in which threads start and code is compiled. */
async function percentOf(subject: Measure, base: Measure, seconds: number): Promise<number> {
  await subject(seconds / 2);
  await base(seconds / 2);
  const ratios: number[] = [];
  const endMs = performance.now() + 2 * seconds * 1000;
  while (ratios.length < MIN_TURNS || performance.now() < endMs) {
    ratios.push((await subject(TURN_SECONDS)) / (await base(TURN_SECONDS)));
  }
  return 100 * ratios.sort((a, b) => a - b)[ratios.length >> 1];
}

/** Hears a producer's answers in place of a framework. */
class Caller {
  done(_request: Request, status: Status): void {
    if (status !== 'ok') throw new Error(`a request failed with ${status}`);
  }
}

/** Hands the same batch to the producer again and again. Where `buffer` lies affects the speed. */
function direct(name: string, { params, bytes, inFlight }: Load, buffer: Uint8Array): Measure {
  const producer = new BatchProducer(name, new Caller());
  const binding = { state: producer.newSession(params) } as Binding;
  const batch = new ReusableBatch<Request>();
  for (const request of sampleRequests(params, inFlight, bytes)) {
    request.buffer = buffer;
    request.binding = binding;
    batch.push(request);
  }
  return (seconds) => {
    const startMs = performance.now();
    for (let rounds = 1; ; rounds++) {
      producer.process(batch);
      const ms = performance.now() - startMs;
      if (ms >= seconds * 1000) return toMbps(rounds * inFlight * bytes, ms);
    }
  };
}
