// YAML syntax, within our limits. The library's messages quote the file, so we use our own.
import { Composer, Lexer, Parser } from 'yaml';
import type { CST, Document, ErrorCode, LineCounter } from 'yaml';
import type { Advice } from '../diagnostic.js';
import { MAX_LINES, MAX_NESTING, MAX_TOKENS } from '../limits.js';

export interface SyntaxMistake extends Advice {
  readonly offset: number;
}

/** Later syntax errors mostly follow from the first. */
const MAX_SYNTAX_MISTAKES = 10;
/** The lexer puts a mark of its own before a scalar. */
const MOST_TOKENS_PER_CHARACTER = 2;

const QUOTE = 'put quotes around a value that holds any of [ ] { } , : # or starts with a symbol';
const ALIGN = 'line it up with the keys beside it, and write each as "key: value"';

const MALFORMED: Advice = { problem: 'this is not valid YAML', fix: `${ALIGN}; ${QUOTE}` };
const MISALIGNED: Advice = {
  problem: 'this line or the next is wrongly indented, or has a colon too few or too many',
  fix: ALIGN,
};
const EXPLANATIONS: Partial<Record<ErrorCode, Advice>> = {
  TAB_AS_INDENT: { problem: 'this line is indented with a tab', fix: 'indent with spaces' },
  BAD_INDENT: {
    problem: 'the indentation is wrong, or a bracket before this is not closed',
    fix: `close the bracket, or ${ALIGN}`,
  },
  BLOCK_AS_IMPLICIT_KEY: MISALIGNED,
  MULTILINE_IMPLICIT_KEY: MISALIGNED,
  MISSING_CHAR: {
    problem: 'a quote, bracket, comma, colon or space is missing',
    fix: `add it, or ${QUOTE}`,
  },
  BAD_DQ_ESCAPE: {
    problem: 'a backslash between double quotes starts an unknown escape',
    fix: 'use single quotes',
  },
  BAD_SCALAR_START: { problem: 'a value starts with a reserved symbol', fix: 'put it in quotes' },
};

const TOO_DEEP: Advice = {
  problem: `values are nested more than ${MAX_NESTING} deep`,
  fix: 'look for brackets that are not closed',
};
const TOO_LONG: Advice = {
  problem: `the file has more than ${MAX_TOKENS} YAML tokens`,
  fix: 'check that it is the right file',
};
const TOO_MANY_LINES: Advice = {
  ...TOO_LONG,
  problem: `the file has more than ${MAX_LINES} lines`,
};
const SECOND_DOCUMENT: Advice = {
  problem: 'a second YAML document starts here',
  fix: 'remove the "---" line and merge the two',
};

/** To YAML, the last colon of `2001:db8::` ends a key. */
const BARE_ADDRESS = /[\s,[][\da-f:]{0,39}::(\s*$|\s+#|\s*[,\]}])/i;
export const ENDS_IN_COLONS: Advice = {
  problem: 'an address that ends in "::" is a key to YAML',
  fix: 'put it in quotes',
};

/** What copying from a web page leaves behind, and YAML would blame on something else. */
const PASTE_MARKS: readonly (readonly [RegExp, Advice])[] = [
  [/^```/m, { problem: 'this line is a Markdown code fence', fix: 'remove the ``` lines' }],
  [
    /^ *([\w.-]+:|-)?\u00a0/m,
    { problem: 'this line has a no-break space', fix: 'type its spaces again' },
  ],
];

/** Every scalar stays text. Fills `lines` on the way. */
export function parseYaml(text: string, lines: LineCounter): Document.Parsed | SyntaxMistake[] {
  lines.addNewLine(0);
  if (hasTooManyLines(text)) return [{ offset: 0, ...TOO_MANY_LINES }];
  if (hasTooManyTokens(text)) return [{ offset: 0, ...TOO_LONG }];
  const tokens = tokenize(text, lines);
  for (const [mark, advice] of PASTE_MARKS) {
    const offset = text.search(mark);
    if (offset >= 0 && (Array.isArray(tokens) || offset <= tokens.offset))
      return [{ offset, ...advice }];
  }
  if (!Array.isArray(tokens)) return [tokens];
  // The library's search for repeated keys takes quadratic time.
  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
  const [document, ...others] = composer.compose(tokens, true, text.length);
  const mistakes = new Map<number, SyntaxMistake>();
  for (const { code, pos } of document.errors.slice(0, MAX_SYNTAX_MISTAKES)) {
    const { line } = lines.linePos(pos[0]);
    const source = text.slice(lines.lineStarts[line - 1], lines.lineStarts[line]);
    const advice = BARE_ADDRESS.test(source) ? ENDS_IN_COLONS : (EXPLANATIONS[code] ?? MALFORMED);
    if (!mistakes.has(line)) mistakes.set(line, { offset: pos[0], ...advice });
  }
  if (mistakes.size > 0) return [...mistakes.values()];
  const second = others.find(({ contents }) => contents && contents.range[1] > contents.range[0]);
  return second ? [{ offset: second.range[0], ...SECOND_DOCUMENT }] : document;
}

function hasTooManyLines(text: string): boolean {
  let start = 0;
  for (let count = 0; count < MAX_LINES; count++) {
    start = text.indexOf('\n', start) + 1;
    if (start === 0) return false;
  }
  return start < text.length;
}

/** Counting keeps nothing, and takes a fraction of the time of parsing. */
function hasTooManyTokens(text: string): boolean {
  if (text.length * MOST_TOKENS_PER_CHARACTER <= MAX_TOKENS) return false;
  const lexemes = new Lexer().lex(text);
  for (let count = 1; !lexemes.next().done; count++) {
    if (count > MAX_TOKENS) return true;
  }
  return false;
}

/** Feeds the parser by hand, to stop before a hostile file has filled the stack. */
function tokenize(text: string, lines: LineCounter): CST.Token[] | SyntaxMistake {
  const parser = new Parser(lines.addNewLine);
  const tokens: CST.Token[] = [];
  for (const lexeme of new Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      if (token.type === 'error') return { offset: token.offset, ...MALFORMED };
      tokens.push(token);
    }
    if (parser.stack.length > MAX_NESTING) return { offset: parser.offset, ...TOO_DEEP };
  }
  return [...tokens, ...parser.end()];
}
