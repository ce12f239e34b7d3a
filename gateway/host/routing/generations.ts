// Rules and routes live in one of two banks. A new plan is built in the idle bank behind a closed
// gate, a rule that jumps over the whole bank, so that no packet ever meets half a plan.
import type { Family } from '../../../ipsec/ip/address.js';
import { ipBatch, ipList } from '../programs.js';
import { HostError } from '../setup.js';
import type { Block, Rule } from './rules.js';

export interface Bank {
  /** The priority of its gate. Its rules follow. */
  readonly gate: number;
  /** The priority of the rule that ends it. */
  readonly end: number;
  readonly firstTable: number;
  /** Tags its rules and routes as ours. */
  readonly protocol: number;
}

export const BANKS: readonly Bank[] = [
  { gate: 2000, end: 2999, firstTable: 450_000_000, protocol: 151 },
  { gate: 3000, end: 3999, firstTable: 451_000_000, protocol: 152 },
];

/** Tags gates and ends, which must outlast the rules between them. */
const FRAME_PROTOCOL = 150;

export function isOurProtocol(tag: number): boolean {
  return BANKS.some(({ protocol }) => protocol === tag);
}

interface ListedRule {
  readonly priority: number;
  readonly protocol?: string;
}

/** The `ip` commands that fill an empty bank and open it. */
export function bankCommands(blocks: readonly Block[], bank: Bank): string[] {
  if (blocks.length === 0) return [];
  const priorities = prioritiesOf(blocks, bank);
  const tables = new Map<readonly string[], number>();
  const actionOf = ({ target }: Rule): string => {
    if ('block' in target) return `goto ${priorities.get(target.block)}`;
    if (!tables.has(target.routes)) tables.set(target.routes, bank.firstTable + tables.size);
    return `lookup ${tables.get(target.routes)}`;
  };
  const rules = blocks.flatMap((block) =>
    block.map((rule) =>
      ['rule add priority', priorities.get(block), rule.match.trim(), actionOf(rule)]
        .filter(Boolean)
        .join(' '),
    ),
  );
  const routes = [...tables].flatMap(([list, table]) =>
    list.map((route) => `route add ${route} table ${table}`),
  );
  return [
    `rule add ${endRule(bank)}`,
    `rule add ${gateRule(bank)}`,
    ...[...routes, ...new Set(rules)].map((command) => `${command} protocol ${bank.protocol}`),
    `rule delete ${gateRule(bank)}`,
  ];
}

/** Replaces our routing with `blocks`, which may be none. Says whether there was any before. */
export async function replaceRouting(family: Family, blocks: readonly Block[]): Promise<boolean> {
  const rules = await listRules(family, blocks.length > 0);
  if (!rules) return false;
  const has = (priority: number): boolean =>
    rules.some((rule) => rule.priority === priority && rule.protocol === `${FRAME_PROTOCOL}`);
  const clear = (bank: Bank): string[] => [
    ...(has(bank.end) ? [] : [`rule add ${endRule(bank)}`]),
    ...(has(bank.gate) ? [] : [`rule add ${gateRule(bank)}`]),
    `rule flush protocol ${bank.protocol}`,
    `route flush table all protocol ${bank.protocol}`,
    `rule delete ${gateRule(bank)}`,
    `rule delete ${endRule(bank)}`,
  ];
  const isOpen = (bank: Bank): boolean => !has(bank.gate) && countTagged(rules, bank.protocol) > 0;
  const [idle, live] = isOpen(BANKS[0]) ? BANKS.toReversed() : BANKS;
  await ipBatch([...clear(idle), ...bankCommands(blocks, idle), ...clear(live)], family);
  return BANKS.some(isOpen);
}

/** Whether as many of our rules and routes stand as `blocks` make. */
export async function isRoutingComplete(
  family: Family,
  blocks: readonly Block[],
): Promise<boolean> {
  if (blocks.length === 0) return true;
  const rules = (await listRules(family, true)) ?? [];
  const bank = BANKS.find((one) => countTagged(rules, one.protocol) > 0);
  if (bank === undefined || countTagged(rules, FRAME_PROTOCOL) === 0) return false;
  const routes = await ipList(
    `-${family}`,
    ...`route show table all protocol ${bank.protocol}`.split(' '),
  );
  const planned = bankCommands(blocks, bank).filter((one) => one.endsWith(` ${bank.protocol}`));
  return countTagged(rules, bank.protocol) + routes.length >= planned.length;
}

function countTagged(rules: readonly ListedRule[], tag: number): number {
  return rules.filter(({ protocol }) => protocol === `${tag}`).length;
}

/** Undefined if the kernel lacks the family, and the plan can do without it. */
async function listRules(family: Family, needed: boolean): Promise<ListedRule[] | undefined> {
  try {
    return await ipList<ListedRule>(`-${family}`, '-details', 'rule', 'show');
  } catch (error) {
    if (!needed && error instanceof HostError && /not supported/.test(error.message)) return;
    throw error;
  }
}

/** Each block that has rules takes one priority of a bank. */
export function refuseOverflow(blocks: readonly Block[]): void {
  if (BANKS.every(({ gate, end }) => gate + countFilled(blocks) < end)) return;
  throw new HostError(
    'the policies alternate between bypass and protect too often for routing rules',
    'list policies of the same action together',
  );
}

function countFilled(blocks: readonly Block[]): number {
  return blocks.filter((block) => block.length > 0).length;
}

/** An empty block takes the priority of the next rule, so that a jump to it has a target. */
function prioritiesOf(blocks: readonly Block[], bank: Bank): Map<Block, number> {
  let filled = countFilled(blocks);
  const priorities = new Map<Block, number>();
  let priority = bank.end;
  for (const block of blocks.toReversed()) {
    if (block.length > 0) priority = bank.gate + filled--;
    priorities.set(block, priority);
  }
  return priorities;
}

function gateRule({ gate, end }: Bank): string {
  return `priority ${gate} goto ${end} protocol ${FRAME_PROTOCOL}`;
}

function endRule({ end }: Bank): string {
  return `priority ${end} nop protocol ${FRAME_PROTOCOL}`;
}
