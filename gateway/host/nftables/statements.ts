// The statements that a guard's table is made of, and the commands that add them.
import { groupBy } from '../flows.js';
import { digestOf } from './matches.js';
import type { SetText } from './matches.js';

/** Something to add to the guard's table, in the words of nft. */
export interface GuardStatement {
  readonly kind: 'counter' | 'set' | 'element' | 'chain' | 'rule';
  /** It begins with the name of the counter, set or chain. */
  readonly text: string;
  readonly elements?: readonly string[];
  /** It lets nothing pass, and its place does not matter. So a guard that stands can take it. */
  readonly isAdditive?: boolean;
}

/** Begins a table's label, and gives the version of its format. */
export const LABEL_PREFIX = 'format2_';

const ELEMENTS_PER_STATEMENT = 100;

export function chain(name: string, rules: readonly string[], declaration = ''): GuardStatement[] {
  return [
    { kind: 'chain', text: `${name} ${declaration}`.trim() },
    ...rules.map((rule): GuardStatement => ({ kind: 'rule', text: `${name} ${rule}` })),
  ];
}

export function dropChain(name: string, rules: readonly string[]): GuardStatement[] {
  const [declaration, ...content] = chain(name, [...new Set(rules)]);
  return [declaration, ...content.map((rule) => ({ ...rule, isAdditive: true }))];
}

/** For sets that only rules which drop use, if any do. */
export function additiveSets(sets: readonly SetText[]): GuardStatement[] {
  return sets.flatMap(setStatements).map((statement) => ({ ...statement, isAdditive: true }));
}

export function setStatements({ name, type, elements }: SetText): GuardStatement[] {
  return [{ kind: 'set', text: `${name} { ${type}; }` }, ...elementStatements(name, elements)];
}

export function elementStatements(set: string, all: readonly string[]): GuardStatement[] {
  const statements: GuardStatement[] = [];
  for (let start = 0; start < all.length; start += ELEMENTS_PER_STATEMENT) {
    const elements = all.slice(start, start + ELEMENTS_PER_STATEMENT);
    statements.push({ kind: 'element', text: `${set} { ${elements.join(', ')} }`, elements });
  }
  return statements;
}

export function nameOf({ text }: GuardStatement): string {
  return text.split(' ', 1)[0];
}

/** The elements of each set, by its name. */
export function elementsOf(statements: readonly GuardStatement[]): Map<string, string[]> {
  const sets = groupBy(
    statements.filter(({ elements }) => elements),
    nameOf,
  );
  return new Map(
    [...sets].map(([name, list]) => [name, list.flatMap(({ elements = [] }) => elements)]),
  );
}

/** The name of an empty chain. Guards with the same label are the same. */
export function labelOf(statements: readonly GuardStatement[]): string {
  return LABEL_PREFIX + digestOf(statements.map(({ kind, text }) => `${kind} ${text}`).join('\n'));
}

/** A table of its own, so that the old guard stands until the new one does. */
export function guardCommands(statements: readonly GuardStatement[], table: string): string[] {
  return [
    `add table inet ${table}`,
    `add chain inet ${table} ${labelOf(statements)}`,
    ...addCommands(statements, table),
  ];
}

export function addCommands(statements: readonly GuardStatement[], table: string): string[] {
  return statements.map(({ kind, text }) => `add ${kind} inet ${table} ${text}`);
}
