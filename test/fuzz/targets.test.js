// Every target of `npm run fuzz`, on its seeds and on a few mutations of them.
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { mutate, seededRandom } from './support/mutate.js';
import { compileTarget, SANITIZER_ENV } from './support/sanitizers.js';
import { SCRATCH } from './support/scratch.js';

const MUTATIONS = {
  config: 40,
  eap: 1000,
  frames: 10_000,
  'ike-clear': 20,
  'ike-configuration': 500,
  'ike-sealed': 20,
  import: 40,
  'outer-sockets': 1500,
  packets: 1500,
  pkcs12: 40,
  pki: 600,
  radius: 1000,
  received: 5000,
  replay: 30,
  'replay-carriers': 3000,
  'replay-ike': 300,
  'replay-keys': 200,
  sockets: 200,
  tcp: 300,
  stack: 300,
  proxies: 1000,
};

function runInC(name, inputs) {
  const program = join(SCRATCH, name);
  compileTarget(name, 'cc', ['-O0', 'test/fuzz/support/feed.c'], program);
  const sized = (bytes) => [Buffer.from(Uint32Array.of(bytes.length).buffer), bytes];
  const options = { input: Buffer.concat(inputs.flatMap(sized)), env: SANITIZER_ENV };
  return Number(execFileSync(program, options));
}

async function runInJavaScript({ fuzz }, inputs) {
  let count = 0;
  for (const input of inputs) {
    try {
      await fuzz(input);
      count++;
    } catch (cause) {
      throw new Error(`${cause.stack}\non the input ${input.toString('base64')}`, { cause });
    }
  }
  return count;
}

for (const file of readdirSync(join(import.meta.dirname, 'targets'))) {
  if (!file.endsWith('.js')) continue;
  const name = file.replace('.js', '');
  t.test(name, async (t) => {
    const target = await import(`./targets/${file}`);
    const [seeds, below] = [target.seeds(), seededRandom(1)];
    const mutant = () => mutate(seeds[below(seeds.length)], below);
    const inputs = [Buffer.alloc(0), ...seeds, ...Array.from({ length: MUTATIONS[name] }, mutant)];
    const survived = target.fuzz ? await runInJavaScript(target, inputs) : runInC(name, inputs);
    t.equal(survived, 1 + seeds.length + MUTATIONS[name]);
  });
}
