// Node writes to terminals and files synchronously, and cannot exit while a thread is stuck in a
// write. So another process writes to those, and the gateway only ever writes to a pipe.
import { fork } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { fstatSync } from 'node:fs';
import { Writable } from 'node:stream';
import { isatty } from 'node:tty';

const STDERR = 2;

/** Standard error, as a stream that never blocks. It may emit `lost`, with a number of lines. */
export function openLogOutput(): Writable {
  return isatty(STDERR) || fstatSync(STDERR).isFile() ? new LogRelay() : process.stderr;
}

class LogRelay extends Writable {
  #child = this.#launch();
  #lostLines = 0;

  override _write(line: Buffer, _encoding: string, done: () => void): void {
    if (!this.#child?.stdin?.writable) this.#child = this.#launch();
    const finish = (error?: unknown): void => {
      const lost = this.#lostLines;
      this.#lostLines = error ? lost + 1 : 0;
      if (!error && lost > 0) this.emit('lost', lost);
      done();
    };
    if (this.#child?.stdin) this.#child.stdin.write(line, finish);
    else finish(true);
  }

  override _final(done: () => void): void {
    if (!this.#child?.stdin?.writable) return done();
    this.#child.once('exit', () => done());
    this.#child.stdin.end();
  }

  #launch(): ChildProcess | undefined {
    try {
      return this.#adopt(
        fork(new URL('log-relay-main.js', import.meta.url), {
          env: { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH },
          execArgv: [],
          stdio: ['pipe', STDERR, 'ignore', 'ipc'],
          // Out of the reach of Ctrl-C, so that it is there for the last lines.
          detached: true,
        }),
      );
    } catch {
      // The line is counted as lost, and the next one tries again.
      return undefined;
    }
  }

  #adopt(child: ChildProcess): ChildProcess {
    for (const emitter of [child, child.stdin]) emitter?.on('error', () => child.stdin?.destroy());
    return child.on('message', (lost: number) => this.emit('lost', lost));
  }
}
