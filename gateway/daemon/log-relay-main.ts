// What `LogRelay` starts. It copies its input to its output, and ends when the input does.
import { writeFileSync } from 'node:fs';

const STDOUT = 1;

// A service manager signals all of a service at once. SIGUSR1 would open Node's debugger.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR1'])
  process.on(signal, () => undefined);

await relay();

async function relay(): Promise<void> {
  let lost = 0;
  for await (const lines of process.stdin as AsyncIterable<Buffer>) {
    try {
      writeFileSync(STDOUT, lines);
      if (lost > 0) process.send?.(lost, () => undefined);
      lost = 0;
    } catch {
      // A full disk may have room again later.
      lost += lines.toString().split('\n').length - 1;
    }
  }
}
