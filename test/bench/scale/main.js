// `npm run bench:scale`. docs/internals/scale.md gives the method.
import { cpus } from 'node:os';
import { Command, InvalidArgumentError, Option } from 'commander';
import { CASES, measureCase } from './cases.js';
import { MEASUREMENTS, TITLES } from './measurements.js';
import { withStar } from './star.js';

function counts(text) {
  if (/^[1-9]\d{0,4}(,[1-9]\d{0,4})*$/.test(text)) return text.split(',').map(Number);
  throw new InvalidArgumentError('Give whole numbers from 1 up, with commas between them.');
}

function percent(text) {
  if (/^([1-9]\d?|100)$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 to 100.');
}

const rounded = (value) => Number(value.toPrecision(3));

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
      if (!Number.isNaN(value)) (table[title] ??= {})[count] = rounded(value);
    }
  }
  return table;
}

async function printStars({ tunnels, measurements }) {
  const results = new Map();
  for (const count of tunnels) {
    console.error(`Tunnels: ${count}`);
    results.set(count, await measure(count, measurements));
  }
  console.table(tableOf(results));
}

/** One case that fails does not cost the figures of the others. */
async function printCases(options) {
  const table = {};
  for (const name of options.cases) {
    console.error(`Case: ${name}`);
    try {
      Object.assign(table, await measureCase(name, options.percent));
    } catch (error) {
      console.error(`The case ${name} failed. ${error.message}`);
      process.exitCode = 1;
    }
  }
  for (const row of Object.values(table)) for (const title in row) row[title] = rounded(row[title]);
  console.table(table);
}

const choiceOf = (flags, description, all) =>
  new Option(flags, description).choices(Object.keys(all)).default(Object.keys(all));
const command = new Command('npm run bench:scale --')
  .description(
    'Measures large inputs, and many IKEv2 tunnels. Options for one leave out the other.',
  )
  .addOption(choiceOf('--cases <names...>', 'which large inputs', CASES))
  .option('--percent <number>', "of each case's full size", percent, 100)
  .option('--tunnels <counts>', 'comma-separated; ratios need 1', counts, [1, 1000, 10_000])
  .addOption(choiceOf('--measurements <names...>', 'what to take of the tunnels', MEASUREMENTS))
  .parse();
const isGiven = (name) => command.getOptionValueSource(name) === 'cli';
const asksForCases = ['cases', 'percent'].some(isGiven);
const asksForStars = ['tunnels', 'measurements'].some(isGiven);

try {
  console.log(`${cpus().length} cores of ${cpus()[0].model}; Node ${process.version}`);
  if (asksForCases || !asksForStars) await printCases(command.opts());
  if (asksForStars || !asksForCases) await printStars(command.opts());
} catch (error) {
  console.error(`The benchmark failed. ${error.message}`);
  process.exitCode = 1;
}
