// Changes a guard where it stands. What the new plan adds goes in first, and what only the old one
// had goes last, in one transaction. In between the table drops all that either plan would.
import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { groupBy } from '../flows.js';
import { nftChunks } from '../programs.js';
import {
  addCommands,
  elementsOf,
  elementStatements,
  LABEL_PREFIX,
  labelOf,
  nameOf,
} from './statements.js';
import type { GuardStatement } from './statements.js';

const UNIQUE_PREFIX = `${LABEL_PREFIX}unique_`;

/** What a table holds. */
export interface GuardContent {
  readonly label: string;
  /** Each chain's rules are in the kernel's order. */
  readonly statements: readonly GuardStatement[];
}

export interface GuardChange {
  readonly additions: readonly string[];
  /** One transaction. */
  readonly removals: readonly string[];
  readonly result: GuardContent;
}

/**
 * `listing` is the table as `nft --handle` prints it. Undefined if the change takes a new table:
 * because it could let something pass, or because too much must go at once.
 */
export function planGuardChange(
  table: string,
  standing: GuardContent,
  listing: string,
  wanted: readonly GuardStatement[],
): GuardChange | undefined {
  const { statements } = standing;
  if (!isDeepStrictEqual(fixedPart(statements), fixedPart(wanted))) return undefined;
  const [added, removed] = [onlyIn(wanted, statements), onlyIn(statements, wanted)];
  if (added.length + removed.length === 0) return { additions: [], removals: [], result: standing };
  const handles = handlesOf(statements, listing);
  if (handles === undefined) return undefined;

  const [interim, label] = [uniqueLabel(), labelOf(wanted)];
  const lostSets = new Set(removed.filter(({ kind }) => kind === 'set').map(nameOf));
  const removals = [
    ...removed
      .filter(({ kind }) => kind === 'rule')
      .map((rule) => `delete rule inet ${table} ${nameOf(rule)} handle ${handles.get(rule)}`),
    ...removed
      .filter((one) => one.kind === 'element' && !lostSets.has(nameOf(one)))
      .map(({ text }) => `delete element inet ${table} ${text}`),
    ...[...lostSets].map((name) => `delete set inet ${table} ${name}`),
    ...relabel(table, interim, label),
  ];
  if ([...nftChunks(removals)].length > 1) return undefined;

  const gone = new Set(removed);
  const rules = [...statements, ...added].filter((one) => one.kind === 'rule' && !gone.has(one));
  const others = wanted.filter(({ kind }) => kind !== 'rule');
  return {
    additions: [...relabel(table, standing.label, interim), ...addCommands(added, table)],
    removals,
    result: { label, statements: [...others, ...rules] },
  };
}

/** Adds those of `more` that the table lacks. All of them must be additive, or be there already. */
export function planGuardAddition(
  table: string,
  standing: GuardContent,
  more: readonly GuardStatement[],
): Omit<GuardChange, 'removals'> {
  const added = onlyIn(more, standing.statements);
  const isUnique = standing.label.startsWith(UNIQUE_PREFIX);
  const label = isUnique ? standing.label : uniqueLabel();
  return {
    additions: [
      ...(isUnique ? [] : relabel(table, standing.label, label)),
      ...addCommands(added, table),
    ],
    result: { label, statements: [...standing.statements, ...added] },
  };
}

/** For a table that is like no planned guard, and must not be taken for one. */
function uniqueLabel(): string {
  return UNIQUE_PREFIX + randomBytes(8).toString('hex');
}

function relabel(table: string, from: string, to: string): string[] {
  return [`add chain inet ${table} ${to}`, `delete chain inet ${table} ${from}`];
}

function fixedPart(statements: readonly GuardStatement[]): Map<string, GuardStatement[]> {
  return groupBy(
    statements.filter(({ isAdditive }) => !isAdditive),
    ({ kind }) => kind,
  );
}

/** The sets, elements and rules of `list` that `other` lacks, in that order. */
function onlyIn(list: readonly GuardStatement[], other: typeof list): GuardStatement[] {
  const lacking = (wanted: GuardStatement['kind']): GuardStatement[] => {
    const texts = new Set(other.filter(({ kind }) => kind === wanted).map(({ text }) => text));
    return list.filter(({ kind, text }) => kind === wanted && !texts.has(text));
  };
  const sets = new Map([...elementsOf(list)].map(([name, all]) => [name, new Set(all)]));
  for (const statement of other) {
    const set = statement.elements && sets.get(nameOf(statement));
    if (set) for (const element of statement.elements) set.delete(element);
  }
  const elements = [...sets].flatMap(([name, rest]) => elementStatements(name, [...rest]));
  return [...lacking('set'), ...elements, ...lacking('rule')];
}

/** nft words a rule in its own way, so rules are found by their place in the chain. */
function handlesOf(
  statements: readonly GuardStatement[],
  listing: string,
): Map<GuardStatement, string> | undefined {
  const listed = new Map(
    [...listing.matchAll(/^\tchain (\S+) .*\n([^]*?)^\t\}/gm)].map(([, name, body]) => [
      name,
      [...body.matchAll(/ # handle (\d+)$/gm)].map(([, handle]) => handle),
    ]),
  );
  const handles = new Map<GuardStatement, string>();
  for (const [chain, rules] of groupBy(
    statements.filter(({ kind }) => kind === 'rule'),
    nameOf,
  )) {
    const numbers = listed.get(chain);
    if (numbers?.length !== rules.length) return undefined;
    for (const [index, rule] of rules.entries()) handles.set(rule, numbers[index]);
  }
  return handles;
}
