import { setFlagsFromString } from 'node:v8';

const SETTINGS = {
  // Loading our code would grow the young generation by 14 MB for good, and packets leave nothing in it.
  'semi-space-growth-factor': 1,
  // Left alone, garbage grows to three times what is live, which with many tunnels is most of the process.
  'heap-growing-percent': 25,
  // A packet's way is many small functions, and the usual budget inlines too few of them.
  'max-inlined-bytecode-size-cumulative': 2500,
};

/** Call it before the gateway's code is loaded. A value on Node's command line stays. */
export function tuneForGateway(): void {
  applySettings();
  // V8 puts the growth factor back to 2 whenever it sets up another thread's heap.
  process.on('worker', (worker) => worker.once('online', applySettings));
}

function applySettings(): void {
  const given = process.execArgv.map((argument) => argument.split('=')[0].replaceAll('_', '-'));
  for (const [name, value] of Object.entries(SETTINGS)) {
    if (!given.includes(`--${name}`)) setFlagsFromString(`--${name}=${value}`);
  }
}
