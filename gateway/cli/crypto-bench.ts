import { balance, cards } from '../ocf/bench/cards.js';
import { contention } from '../ocf/bench/contention.js';
import { formatTable } from '../ocf/bench/experiment.js';
import type { Experiment, EXPERIMENT_NAMES, ResultTable } from '../ocf/bench/experiment.js';
import { rsa } from '../ocf/bench/rsa.js';
import { auto, overhead, throughput } from '../ocf/bench/throughput.js';

type Name = (typeof EXPERIMENT_NAMES)[number];

const EXPERIMENTS: Record<Name, Experiment> = {
  overhead,
  throughput,
  auto,
  rsa,
  contention,
  cards,
  balance,
};

export async function bench(
  names: Name[],
  options: { json?: boolean; seconds: number },
): Promise<void> {
  const tables: ResultTable[] = [];
  for (const name of names.length > 0 ? names : (Object.keys(EXPERIMENTS) as Name[])) {
    for (const table of await EXPERIMENTS[name](options.seconds)) {
      tables.push(table);
      if (!options.json) console.log(`${formatTable(table)}\n`);
    }
  }
  if (options.json) console.log(JSON.stringify(tables, null, 2));
}
