// Draws tunnels of every shape, and takes their gateway through every event in a drawn order, while
// packets flow both ways. A model of the manual says which must be guarded, and which must pass.
//
// Other seeds: node test/network/never-in-clear.slow.js $(seq 10 40)
import t from 'tap';
import { EVENTS } from './leak-model/events.js';
import { Scenario } from './leak-model/scenario.js';
import { releasedProgram } from './support/release.js';

// Between them, these three draw every shape.
const SEEDS = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [2, 3, 4];
const release = releasedProgram();

t.setTimeout(0);
t.jobs = 3;
for (const seed of SEEDS) {
  t.test(`seed ${seed}`, { timeout: 600_000 }, async (t) => {
    const scenario = await Scenario.create(t, seed);
    for (const event of scenario.dice.shuffled(Object.values(EVENTS))) {
      await event(scenario, release);
    }
  });
}
