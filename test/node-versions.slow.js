// The addons are compiled once, and must load and work in every Node that we support.
// install/package.slow.js runs a tunnel on each.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { nodePrograms, OTHER_NODE_VERSIONS } from './support/conda.js';
import './support/without-loader.js';

const ROOT = join(import.meta.dirname, '..');
const UNIT_FOLDERS = ['ocf', 'drivers', 'ipsec', 'config', 'gateway', 'ike', 'replay', 'dataplane'];
/** These take too long to repeat for each version. */
const LEFT_OUT = /^(ipsec\/ike|gateway\/(daemon\/metrics|dataplane|ocf\/service|tools))\//;
const SECONDS_PER_FILE = 120;

// The file's own limit would cut the tests short. Each of them has a limit of its own.
t.setTimeout(0);

const files = readdirSync(import.meta.dirname, { recursive: true })
  .filter((path) => path.endsWith('.test.js') && UNIT_FOLDERS.includes(path.split('/')[0]))
  .filter((path) => !LEFT_OUT.test(path))
  .map((path) => `test/${path}`)
  .sort();

for (const major of OTHER_NODE_VERSIONS) {
  t.test(`Node ${major}`, { timeout: 800_000 }, async (t) => {
    const programs = await nodePrograms(major);
    const env = { ...process.env, PATH: `${programs}:${process.env.PATH}` };
    const args = ['scripts/run-tests.js', `${SECONDS_PER_FILE}`, ...files];
    t.spawn(`${programs}/node`, args, { cwd: ROOT, env, timeout: 0 }, 'unit tests');
  });
}
