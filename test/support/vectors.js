// Published known answers. Every clone has the few of published-figures.js. The whole sets are not
// ours to ship, and are used as well if they lie beside the project.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { FIGURES } from './published-figures.js';

const FOLDER = join(import.meta.dirname, '../../../shared/vectors');

export function readJsonVectors(name) {
  const few = FIGURES[name];
  if (!existsSync(FOLDER)) return few;
  const all = JSON.parse(readFileSync(join(FOLDER, name), 'utf8'));
  if (Array.isArray(few)) return [...few, ...all];
  return Object.fromEntries(Object.keys(few).map((part) => [part, [...few[part], ...all[part]]]));
}

export function readVectors(folder) {
  const few = FIGURES[folder].map(({ file, fail, ...numbers }) => ({
    ...{ file, fail },
    ...Object.fromEntries(
      Object.entries(numbers).map(([name, hex]) => [name, Buffer.from(hex, 'hex')]),
    ),
  }));
  return existsSync(FOLDER) ? [...few, ...readFolder(folder)] : few;
}

/**
 * Reads every file of a folder in NIST's format: `Name = hex` lines, with blank lines between
 * records. Names come back in lower case, and a bare `FAIL` as `fail`.
 */
function readFolder(folder) {
  return readdirSync(join(FOLDER, folder)).flatMap((file) =>
    readFileSync(join(FOLDER, folder, file), 'utf8')
      .split(/\r?\n\s*\n/)
      .map(parseRecord)
      .filter((record) => Object.keys(record).length > 0)
      .map((record) => ({ file, ...record })),
  );
}

function parseRecord(text) {
  const fields = [...text.matchAll(/^(\w+)(?: *= *(\w*))?/gm)];
  return Object.fromEntries(
    fields.map(([, name, hex]) => [
      name.toLowerCase(),
      hex === undefined || Buffer.from(hex, 'hex'),
    ]),
  );
}
