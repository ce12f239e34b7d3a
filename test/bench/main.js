// `npm run bench`. docs/internals/performance.md gives the method.
import { writeFileSync } from 'node:fs';
import { Command, InvalidArgumentError, Option } from 'commander';
import { CONTENDERS } from './contenders/index.js';
import { MEASUREMENTS } from './measurements/index.js';
import { plotReport } from './plot.js';
import { buildReport, formatReport } from './report.js';
import { runTrial } from './trial.js';

function positiveInteger(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 up.');
  return Number(text);
}

/** An option that picks from `all` by a list of names, and keeps the order of `all`. */
function selection(flag, all) {
  const known = all.map(({ name }) => name);
  return new Option(`${flag} <names>`, `comma-separated, of: ${known.join(', ')}`)
    .default(all, 'all')
    .argParser((text) => {
      const names = text.split(',');
      if (names.every((name) => known.includes(name))) {
        return all.filter(({ name }) => names.includes(name));
      }
      throw new InvalidArgumentError(`Choose from ${known.join(', ')}.`);
    });
}

/** Contenders take turns, so that a slow minute on the machine hits them all. */
async function runRounds({ contenders, measurements, rounds, seconds }) {
  const trials = Object.fromEntries(contenders.map(({ name }) => [name, []]));
  for (let round = 1; round <= rounds; round++) {
    for (const contender of round % 2 === 1 ? contenders : contenders.toReversed()) {
      console.error(`Round ${round} of ${rounds}: ${contender.name}`);
      trials[contender.name].push(await runTrial(contender, measurements, seconds));
    }
  }
  return trials;
}

const options = new Command('npm run bench --')
  .description('Measures espgate and its peers in turn, in network namespaces of their own.')
  .addOption(selection('--contenders', CONTENDERS))
  .addOption(selection('--measurements', MEASUREMENTS))
  .option('--rounds <count>', 'how often each contender runs', positiveInteger, 3)
  .option('--seconds <count>', 'how long each transfer lasts', positiveInteger, 5)
  .option('--json', 'print the report as JSON, with every sample')
  .option('--plot <file>', 'also draw the report, as SVG')
  .parse()
  .opts();

try {
  const report = buildReport(options, await runRounds(options));
  console.log(options.json ? JSON.stringify(report, null, 2) : formatReport(report));
  if (options.plot) writeFileSync(options.plot, plotReport(report));
} catch (error) {
  console.error(`The benchmark failed. ${error.message}`);
  process.exitCode = 1;
}
