// Cuts text into statements and words as a shell would, with its plain variables. Nothing is run.

export interface ShellStatement {
  readonly line: number;
  readonly words: string[];
}

/** A separator, or quoted and bare pieces with no space or redirection between. */
const WORD = /[;&|]|(?:"[^"]*"|'[^']*'|\\.|[^\s"'\\;&|>])+/g;
const PIECE = /"([^"]*)"|'([^']*)'|\\(.)|([^"'\\]+)/g;
/** `$NAME`, `${NAME}`, or `${NAME:-default}` and its kin. */
const VARIABLE = /\$(?:(\w+)|\{(\w+)(?::?([-=])([^{}]*))?\})/g;
const ASSIGNMENT = /^(\w+)=(.*)/;
const BEFORE_ASSIGNMENT = /^(export|local|readonly|declare|typeset|then|else|do|[{$]|-\w+)$/;
const OPEN_STRING = /^\s*(\w+\s+)?\w+=("[^"]*|'[^']*)$/;
/** These keep variables that are made of each other, and joined lines, from growing without end. */
const MAX_WORD_CHARACTERS = 2048;
const MAX_JOINED_CHARACTERS = 65_536;

export function* shellStatements(text: string): Generator<ShellStatement> {
  const variables = new Map<string, string>();
  for (const { line, joined } of joinedLines(text)) {
    let words: string[] = [];
    for (const word of [...(joined.match(WORD) ?? []), ';']) {
      const isComment = word.startsWith('#');
      if (isComment || ';&|'.includes(word)) {
        yield { line, words };
        if (isComment) break;
        words = [];
      } else if (words.length === 0 && ASSIGNMENT.test(word)) {
        const [, name, value] = ASSIGNMENT.exec(expand(word, variables)[0]) ?? [];
        variables.set(name, value);
      } else if (words.length > 0 || !BEFORE_ASSIGNMENT.test(word)) {
        for (const one of expand(word, variables)) words.push(one);
      }
    }
  }
}

function* joinedLines(text: string): Generator<{ line: number; joined: string }> {
  let line = 1;
  let joined = '';
  for (const [index, untrimmed] of text.split('\n').entries()) {
    const part = untrimmed.trimEnd();
    const isComment = /^\s*#/.test(part);
    const goesOn = part.endsWith('\\') && !(isComment && joined === '');
    if (!isComment) joined += goesOn ? part.slice(0, -1) : `${part} `;
    if (goesOn && joined.length < MAX_JOINED_CHARACTERS) continue;
    if (joined.length < MAX_WORD_CHARACTERS && OPEN_STRING.test(joined)) continue;
    yield { line, joined };
    line = index + 2;
    joined = '';
  }
  yield { line, joined };
}

/** Removes quotes, and fills in the variables that the script has set. Others stay as `$NAME`. */
function expand(word: string, variables: Map<string, string>): string[] {
  if (word.length > MAX_WORD_CHARACTERS) return [word];
  const valueOf = (all: string, ...groups: (string | undefined)[]): string => {
    const [bare, name = bare ?? '', operator, fallback] = groups;
    const value = variables.get(name) ?? fallback ?? all;
    if (operator === '=') variables.set(name, value);
    return value;
  };
  const expanded = word
    .replace(PIECE, (_, double?: string, single?: string, escaped?: string, bare?: string) => {
      return (double ?? bare)?.replace(VARIABLE, valueOf) ?? single ?? escaped ?? '';
    })
    .slice(0, MAX_WORD_CHARACTERS);
  return word.startsWith('$') ? expanded.trim().split(/\s+/) : [expanded];
}
