// The paper's tables 1 and 2, on simulated cards with the ratings of its real ones.
import { SimulatedCard } from '../../../drivers/simulated/card.js';
import type { SessionParams } from '../../../ocf/algorithms.js';
import { Framework } from '../../../ocf/framework.js';
import type { Balance } from '../../../ocf/suite.js';
import { measureRow } from './experiment.js';
import type { ResultTable } from './experiment.js';
import { measureMbps } from './load.js';

const SIZES = [16, 64, 256, 1024, 8192, 16_384];
const HIFN_7751_MBPS = 83;
const BROADCOM_5820_MBPS = 310;
const EQUAL = [1, 1, 1, 1];
/** Not the paper's 3DES: the CPU computes the results, and could not keep up with four cards. */
const AES: SessionParams = { mode: 'cipher', cipher: 'aes-cbc', key: new Uint8Array(16) };

function plugIn(ratedMbps: number, slowdowns: readonly number[], balance: Balance): Framework {
  const framework = new Framework({ balance });
  for (const [index, slowdown] of slowdowns.entries()) {
    new SimulatedCard(framework, { name: `simulated-${index}`, ratedMbps, slowdown });
  }
  return framework;
}

/** A thread of the paper's has one session, and one request at a time. */
function runThreads(
  framework: Framework,
  threads: number,
  bytes: number,
  seconds: number,
): Promise<number> {
  return measureMbps(framework, {
    params: AES,
    bytes,
    inFlight: threads,
    sessions: threads,
    seconds,
  });
}

async function equalCards(
  number: number,
  ratedMbps: number,
  threadCounts: number[],
  seconds: number,
): Promise<ResultTable> {
  const framework = plugIn(ratedMbps, EQUAL, 'measured');
  const rows: ResultTable['rows'] = [];
  for (const threads of threadCounts) {
    const label = threads === 1 ? '1 thread' : `${threads} threads`;
    rows.push(
      await measureRow(label, SIZES, (bytes) => runThreads(framework, threads, bytes, seconds)),
    );
  }
  const title = `Table ${number}: four simulated cards of ${ratedMbps} Mbit/s`;
  return {
    name: `cards-${ratedMbps}`,
    title,
    unit: 'Mbit/s',
    across: 'bytes',
    columns: SIZES,
    rows,
  };
}

export async function cards(seconds: number): Promise<ResultTable[]> {
  return [
    await equalCards(1, HIFN_7751_MBPS, [1, 2, 3, 4, 32], seconds),
    await equalCards(2, BROADCOM_5820_MBPS, [1, 32], seconds),
  ];
}

/** The slow card states the same rating as the others, so the framework has to find it out. */
export async function balance(seconds: number): Promise<ResultTable[]> {
  const columns = ['equal cards', 'one slow, free-running', 'one slow, equal shares'] as const;
  const rows: ResultTable['rows'] = [];
  for (const policy of ['sessions', 'measured'] as const) {
    const measure = (column: (typeof columns)[number]): Promise<number> => {
      const framework = plugIn(
        BROADCOM_5820_MBPS,
        column === 'equal cards' ? EQUAL : [4, 1, 1, 1],
        policy,
      );
      const load = { params: AES, bytes: 16_384, inFlight: 32, sessions: 32, seconds };
      return measureMbps(framework, { ...load, inStep: column === 'one slow, equal shares' });
    };
    rows.push(await measureRow(policy, columns, measure));
  }
  const title = `Balancing 32 sessions of 16 KB requests over four simulated cards of ${BROADCOM_5820_MBPS} Mbit/s`;
  return [{ name: 'balance', title, unit: 'Mbit/s', across: 'load', columns, rows }];
}
