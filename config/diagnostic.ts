// What people are told about their files.

export interface Place {
  readonly file: string;
  /** From 1. Absent if the file as a whole is meant. */
  readonly line?: number;
  /** The key, such as `tunnels.branch.manual.out.key`. */
  readonly at?: string;
}

/** Any value may be a misplaced secret, so neither part repeats text that was not understood. */
export interface Advice {
  readonly problem: string;
  readonly fix: string;
}

/** A mistake or a warning. */
export interface Diagnostic extends Place, Advice {}

/** What a parser returns in place of a value. */
export class Refusal implements Advice {
  constructor(
    readonly problem: string,
    readonly fix: string,
  ) {}
}

/** One line: `file:line: key: problem; fix`. */
export function formatDiagnostic({ file, line, at, problem, fix }: Diagnostic): string {
  const place = line === undefined ? file : `${file}:${line}`;
  return `${place}: ${at ? `${at}: ` : ''}${problem}; ${fix}`.replace(/[\p{C}\u2028\u2029]/gu, '?');
}

/** Every mistake in a configuration. The message has one line for each. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';

  constructor(readonly mistakes: readonly Diagnostic[]) {
    super(mistakes.map(formatDiagnostic).join('\n'));
  }
}

/** Collects diagnostics, so that one reading reports them all, and an inherited value's only once. */
export class Report {
  readonly mistakes: Diagnostic[] = [];
  readonly warnings: Diagnostic[] = [];
  private readonly seen = new Set<string>();

  mistake(place: Place, advice: Advice): undefined {
    this.add(this.mistakes, place, advice);
  }

  warn(place: Place, advice: Advice): void {
    this.add(this.warnings, place, advice);
  }

  private add(list: Diagnostic[], { file, line, at }: Place, { problem, fix }: Advice): void {
    const diagnostic = { file, line, at, problem, fix };
    const text = formatDiagnostic(diagnostic);
    if (!this.seen.has(text)) list.push(diagnostic);
    this.seen.add(text);
  }
}

export function describePlace({ at, file, line }: Place): string {
  return `${at} (${file}:${line})`;
}

export function inFileOrder(diagnostics: readonly Diagnostic[]): Diagnostic[] {
  return diagnostics.toSorted((a, b) =>
    a.file === b.file ? (a.line ?? 0) - (b.line ?? 0) : a.file < b.file ? -1 : 1,
  );
}

// Guesses at what a mistyped word was meant to be.

const LONGEST_WORD = 40;

/** The candidate that the fewest edits lead to, if those are few for a word of its length. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  if (word.length > LONGEST_WORD) return undefined;
  let best: string | undefined;
  let bestDistance = Math.max(2, Math.floor(word.length / 3)) + 1;
  for (const candidate of candidates) {
    const distance = editDistance(word.toLowerCase(), candidate);
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

/** Levenshtein's distance, one row at a time. */
function editDistance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (const letter of from) {
    const row = [above[0] + 1];
    for (let column = 0; column < to.length; column++) {
      const replace = above[column] + (letter === to[column] ? 0 : 1);
      row.push(Math.min(replace, above[column + 1] + 1, row[column] + 1));
    }
    above = row;
  }
  return above[to.length];
}
