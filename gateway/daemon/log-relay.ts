// Node writes to terminals and files synchronously, and cannot exit while a thread is stuck in a
// write. So another process writes to those, and the gateway only ever writes to a pipe.
import { spawn } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { fstatSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import type { Readable } from 'node:stream';
import { isatty } from 'node:tty';

const STDERR = 2;

/**
 * A shell, since another Node would take 40 MB. It outlasts the signals that a service manager sends
 * to all of a service. Once a write has failed, it counts lines until one fits, and reports them.
 */
const RELAY = `trap '' TERM INT HUP USR1 PIPE XFSZ
until cat; do
  lost=0
  until lost=$((lost + 1)); IFS= read -r line || exit; printf '%s\\n' "$line"; do :; done
  echo $lost >&3
done`;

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
        spawn('/bin/sh', ['-c', RELAY], {
          env: { PATH: `/usr/bin:/bin:${process.env.PATH ?? '/sbin'}` },
          stdio: ['pipe', STDERR, 'ignore', 'pipe'],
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
    createInterface(child.stdio[3] as Readable)
      .on('line', (lost) => this.emit('lost', Number(lost)))
      .on('error', () => undefined);
    return child;
  }
}
