// The guard carries a record of each tunnel that was added at run time, so that a gateway which
// starts from a file without that tunnel goes on guarding it. A file could be lost while the guard
// stands. The records are the comments of a set that no rule uses.
import { groupBy } from '../flows.js';
import { listNftSet } from '../programs.js';
import { digestOf } from './matches.js';
import type { SetText } from './matches.js';

const SET = 'added';
/** A comment takes 128 characters, and no quotes. So a record is in base64, and in parts. */
const PART = /.{1,128}/g;

interface Element {
  readonly elem: { val: { concat: [id: string, index: number] }; comment: string };
}

export function recordSets(records: readonly string[] = []): SetText[] {
  const elements = records.flatMap((record) => {
    const parts = Buffer.from(record).toString('base64').match(PART) ?? [];
    const id = idOf(record);
    return parts.map((part, index) => `"${id}" . ${index} comment "${part}"`);
  });
  return elements.length > 0 ? [{ name: SET, type: 'type ifname . mark', elements }] : [];
}

/** Leaves out any that a gateway was killed while writing. An older table has those, if any does. */
export async function readRecordSet(table: string): Promise<string[]> {
  const parts = (await listNftSet<Element>(table, SET))
    .map(({ elem: { val, comment } }) => ({ id: val.concat[0], index: val.concat[1], comment }))
    .sort((a, b) => a.index - b.index);
  return [...groupBy(parts, ({ id }) => id)].flatMap(([id, list]) => {
    const record = Buffer.from(list.map(({ comment }) => comment).join(''), 'base64').toString();
    return idOf(record) === id ? record : [];
  });
}

/** An `ifname` takes 15 characters. */
function idOf(record: string): string {
  return digestOf(record).slice(1);
}
