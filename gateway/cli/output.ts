// What commands write: a failure is never passed over, and leaves nothing half written.
import { fstatSync, ftruncateSync, lstatSync, rmSync, writeFileSync } from 'node:fs';
import { codeOf, Failure, messageOf } from '../failure.js';
import { printable, printableLines } from '../printable.js';

const STDOUT = 1;

/** Makes the command fail if standard output does. `console.log` alone would not tell. */
export function watchStandardOutput(): void {
  if (fstatSync(STDOUT).isFile()) {
    // Node's own method takes a short write, as on a disk that fills up, for a whole one.
    process.stdout._write = (chunk: Buffer, _encoding, done): void => {
      try {
        writeFileSync(STDOUT, chunk);
      } catch (error) {
        return done(error as Error);
      }
      done();
    };
  }
  let isReported = false;
  process.stdout.on('error', (error) => {
    process.exitCode = 1;
    // A reader that has had enough, such as `head`, is no news.
    if (isReported || codeOf(error) === 'EPIPE') return;
    isReported = true;
    console.error(`the output cannot be written: ${messageOf(error)}`);
  });
}

/** Prints a command's answer: `result` with `--json`, and otherwise `text`. */
export function answer({ json }: { json?: boolean }, result: object, text: string): void {
  console.log(printableLines(json ? JSON.stringify(result, null, 2) : text));
}

/** Rows of cells, as left-aligned columns. */
export function columns(rows: readonly (readonly string[])[]): string {
  const widths = rows[0].map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column].length), 0),
  );
  const lines = rows.map((row) =>
    row.map((cell, column) => cell.padEnd(widths[column])).join('  '),
  );
  return lines.map((line) => printable(line.trimEnd())).join('\n');
}

export function printWarnings(warnings: readonly string[]): void {
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
}

/** Adds all of `data` to an open file, or throws and adds none. A file left empty is removed. */
export function appendWhole(path: string, fd: number, data: string | Uint8Array): void {
  const before = fstatSync(fd);
  try {
    writeFileSync(fd, data);
  } catch (error) {
    if (before.isFile()) ftruncateSync(fd, before.size);
    removeIfEmpty(path);
    throw new Failure(`${path} cannot be written (${codeOf(error)})`);
  }
}

/** Not a link or a device, which is none of our making. */
export function removeIfEmpty(path: string): void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats?.isFile() && stats.size === 0) rmSync(path);
}
