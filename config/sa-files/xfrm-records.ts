// Cuts a dump of `ip xfrm state`, or a script of `ip xfrm state add`, into one list of words per SA.
import { shellStatements } from './shell.js';
import type { ShellStatement } from './shell.js';

export interface XfrmRecord extends ShellStatement {
  readonly isDumped: boolean;
}

/** What `ip -s` adds after a key. */
const KEY_SIZE = /\(\d+ bits\)/g;
/** `ip -o` puts a backslash for each line end of a record, also the last, which continues nothing. */
const ONE_LINE_RECORD = /\\[ \t]+proto /;
/** A command that is handed to `ssh` or `sh -c` as one word. */
const QUOTED_COMMAND = /\sx\w{0,3}\s+s\w{0,4}\s.{0,256}\sspi\s/;

export function* xfrmRecords(text: string): Generator<XfrmRecord> {
  let dumped: XfrmRecord | undefined;
  for (const { line, words } of statements(text)) {
    const command = words.findIndex((_, at) => isXfrmCommand(words[at], words[at + 1]));
    if (command >= 0) {
      if (dumped) yield dumped;
      dumped = undefined;
      const [object, verb, ...rest] = words.slice(command + 1);
      const addsSa = abbreviates(verb, 'add') || abbreviates(verb, 'update');
      if (abbreviates(object, 'state') && addsSa) yield { line, words: rest, isDumped: false };
      continue;
    }
    for (const [at, word] of words.entries()) {
      if (startsRecord(words, at)) {
        if (dumped) yield dumped;
        dumped = { line, words: [], isDumped: true };
      }
      dumped?.words.push(word);
    }
  }
  if (dumped) yield dumped;
}

function* statements(text: string): Generator<ShellStatement> {
  const lines = text.replace(KEY_SIZE, ' ').split('\n');
  const plain = lines.map((one) => (ONE_LINE_RECORD.test(one) ? one.replaceAll('\\', ' ') : one));
  for (const { line, words } of shellStatements(plain.join('\n'))) {
    const quoted = words.find((word) => QUOTED_COMMAND.test(word));
    if (quoted === undefined) yield { line, words };
    else for (const inner of shellStatements(quoted)) yield { line, words: inner.words };
  }
}

function isXfrmCommand(word: string, next?: string): boolean {
  return abbreviates(word, 'xfrm') && (abbreviates(next, 'state') || abbreviates(next, 'policy'));
}

/** Not only at the start of a line: `ip xfrm monitor` puts "Updated" in front, and a log its time. */
function startsRecord(words: readonly string[], at: number): boolean {
  if (words[at] !== 'src') return false;
  return at === 0 || (words[at + 2] === 'dst' && !['sel', 'tmpl'].includes(words[at - 1]));
}

function abbreviates(word: string | undefined, full: string): boolean {
  return !!word && full.startsWith(word);
}
