// `npm run soak`. docs/reference/security.md gives the method.
import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError } from 'commander';
import { median } from '../bench/statistics.js';
import { Dice } from './dice.js';
import { FAULTS } from './faults.js';
import { soak } from './soak.js';

const ALL = Object.keys(FAULTS);
const SITES = ['initiator', 'responder'].flatMap((role) => [
  { role, name: `${role}, killed`, kinds: ALL },
  { role, name: `${role}, long-lived`, kinds: ALL.filter((kind) => kind !== 'gateway killed') },
]);
/** From the second quarter of a run to its last. In the first, code is still being compiled. */
const ALLOWED_GROWTH = {
  residentMb: 10,
  heapMb: 1,
  packetHeapMb: 1,
  descriptors: 1,
  sessionsPerThread: 4,
};

function wholeNumber(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 up.');
  return Number(text);
}

/** Every kind once, in a new order each time, until the time is up. */
function* deal(kinds, dice, endMs) {
  for (;;) {
    for (const kind of dice.shuffled(kinds)) {
      if (performance.now() > endMs) return;
      yield kind;
    }
  }
}

function growthOf(rounds) {
  const quarter = Math.ceil(rounds.length / 4);
  const parts = [rounds.slice(quarter, 2 * quarter), rounds.slice(-quarter)];
  return Object.entries(ALLOWED_GROWTH).map(([figure, allowed]) => {
    const [early, late] = parts.map((part) => median(part.map((round) => round[figure])));
    return { figure, early, late, isFlat: late - early <= allowed };
  });
}

function summarize(name, { rounds, rekeys, frames, inClear }) {
  const seconds = rounds.map(({ returnSeconds }) => returnSeconds);
  const growth = growthOf(rounds);
  const passed = inClear === 0 && growth.every(({ isFlat }) => isFlat);
  const lines = [
    `${passed ? 'passed' : 'FAILED'}: ${name}`,
    `${rounds.length} faults, ${rekeys.child} Child SA rekeys, ${rekeys.ike} IKE SA rekeys`,
    `traffic returned in ${median(seconds).toFixed(1)} s, at worst ${Math.max(...seconds).toFixed(1)} s`,
    `${inClear} of ${frames} frames in clear`,
    ...growth.map(
      ({ figure, early, late, isFlat }) =>
        `${figure} ${early.toFixed(1)}, then ${late.toFixed(1)}${isFlat ? '' : ': it grows'}`,
    ),
  ];
  return { passed, text: lines.join('\n  ') };
}

async function runSite({ role, name, kinds }, { minutes, seed }) {
  const faults = deal(kinds, new Dice(`${seed} ${name} order`), minutes * 60_000);
  const onRound = ({ fault, ...figures }) => {
    const shown = Object.entries(figures).map(([key, value]) => `${key}=${+value.toFixed(1)}`);
    console.error(`${Math.round(performance.now() / 1000)} s ${name}: ${fault} ${shown.join(' ')}`);
  };
  try {
    return summarize(name, await soak({ role, faults, seed: `${seed} ${name}`, onRound }));
  } catch (error) {
    console.error(`${name}: ${error.message}`);
    return { passed: false, text: `FAILED: ${name}\n  ${error.message.split('\n')[0]}` };
  }
}

const options = new Command('npm run soak --')
  .description('Runs tunnels to strongSwan through faults, in network namespaces of their own.')
  .option('--minutes <count>', 'how long it runs', wholeNumber, 30)
  .option('--seed <number>', 'repeats the faults of an earlier run', wholeNumber, randomInt(1, 1e6))
  .parse()
  .opts();

console.log(`Seed ${options.seed}, ${options.minutes} minutes`);
const results = await Promise.all(SITES.map((site) => runSite(site, options)));
for (const { text } of results) console.log(text);
process.exitCode = results.every(({ passed }) => passed) ? 0 : 1;
