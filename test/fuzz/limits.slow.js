// docs/reference/limits.md: past a limit comes a quick refusal; below it, cost follows size.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';

const CAPS = ['prlimit', '--cpu=60', process.execPath, '--max-old-space-size=768'];
const MAX_PEAK_MB = 400;
const MAX_REFUSAL_MS = 10_000;
const MAX_ACCEPTANCE_MS = 5000;
/** For ten times the input. A square would make it 100. */
const MAX_GROWTH = 35;

t.jobs = 2;

for (const table of ['files', 'network']) {
  t.test(table, async (t) => {
    const [file, ...args] = [...CAPS, join(import.meta.dirname, 'limits/measure.js'), table];
    const { stdout } = await promisify(execFile)(file, args);
    for (const line of stdout.trim().split('\n')) {
      const { name, tenth, whole, beyond, peakMb, mostMs = MAX_ACCEPTANCE_MS } = JSON.parse(line);
      t.ok(peakMb < MAX_PEAK_MB, `${name}: ${peakMb.toFixed()} MB so far`);
      if (beyond) {
        t.match(beyond.refusal, new RegExp(beyond.expected), `${name}: too much is refused`);
        t.ok(beyond.ms < MAX_REFUSAL_MS, `${name}: in ${beyond.ms.toFixed()} ms`);
      }
      if (whole) {
        const growth = whole.ms / tenth.ms;
        t.same([tenth.refusal, whole.refusal], [undefined, undefined], `${name}: less is accepted`);
        t.ok(whole.ms < mostMs, `${name}: in ${whole.ms.toFixed()} ms`);
        t.ok(growth < MAX_GROWTH, `${name}: ten times as much costs ${growth.toFixed(1)} times`);
      }
    }
  });
}
