// `npm run bench:scale`. docs/internals/scale.md gives the method.
import { cpus } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { MEASUREMENTS, TITLES } from './measurements.js';
import { withStar } from './star.js';

function counts(text) {
  if (/^[1-9]\d{0,4}(,[1-9]\d{0,4})*$/.test(text)) return text.split(',').map(Number);
  throw new InvalidArgumentError('Give whole numbers from 1 up, with commas between them.');
}

function measure(count, names) {
  return withStar(count, async (star) => {
    const figures = {
      'Start of the hub, s': star.hubStartSeconds,
      'Start of the branches until all are up, s': star.connectSeconds,
    };
    for (const [name, take] of Object.entries(MEASUREMENTS)) {
      if (names.includes(name)) Object.assign(figures, await take(star));
    }
    return figures;
  });
}

/** What the tunnels beyond the first have cost. A figure that was not measured gives NaN. */
function againstOne(figures, count, one) {
  const kilobytesEach = (title) => (1000 * (figures[title] - one[title])) / (count - 1);
  return {
    'Each tunnel, hub, kB': kilobytesEach(TITLES.memory('hub')),
    'Each tunnel, branches, kB': kilobytesEach(TITLES.memory('branches')),
    'TCP against one tunnel, %': (100 * figures[TITLES.flow]) / one[TITLES.flow],
  };
}

function tableOf(results) {
  const table = {};
  for (const [count, figures] of results) {
    const derived = count > 1 && results.has(1) ? againstOne(figures, count, results.get(1)) : {};
    for (const [title, value] of Object.entries({ ...figures, ...derived })) {
      if (!Number.isNaN(value)) (table[title] ??= {})[count] = Number(value.toPrecision(3));
    }
  }
  return table;
}

const names = Object.keys(MEASUREMENTS);
const options = new Command('npm run bench:scale --')
  .description('Measures two gateways with many IKEv2 tunnels between them.')
  .option('--tunnels <counts>', 'comma-separated; ratios need 1', counts, [1, 1000, 10_000])
  .addOption(new Option('--measurements <names...>', 'what to take').choices(names).default(names))
  .parse()
  .opts();

try {
  const results = new Map();
  for (const count of options.tunnels) {
    console.error(`Tunnels: ${count}`);
    results.set(count, await measure(count, options.measurements));
  }
  console.log(`${cpus().length} cores of ${cpus()[0].model}; Node ${process.version}`);
  console.table(tableOf(results));
} catch (error) {
  console.error(`The benchmark failed. ${error.message}`);
  process.exitCode = 1;
}
