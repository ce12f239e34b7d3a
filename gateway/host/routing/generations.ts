// Rules and routes live in one of two generations. A new plan is built in the idle generation
// behind a closed gate, a rule that jumps over the whole generation, so that no packet ever meets
// half a plan.
import type { Family } from '../../../ipsec/ip/address.js';
import { ipBatch, ipList } from '../programs.js';
import { HostError } from '../setup.js';
import type { RoutingRule, RuleBlock } from './rules.js';

export interface RuleGeneration {
  /** The priority of its gate. Its rules follow. */
  readonly gate: number;
  /** The priority of the rule that ends it. */
  readonly end: number;
  readonly firstTable: number;
  /** Tags its rules and routes as ours. */
  readonly protocol: number;
}

export const GENERATIONS: readonly RuleGeneration[] = [
  { gate: 2000, end: 2999, firstTable: 450_000_000, protocol: 151 },
  { gate: 3000, end: 3999, firstTable: 451_000_000, protocol: 152 },
];

/** Tags gates and ends, which must outlast the rules between them. */
const FRAME_PROTOCOL = 150;

export function isOurProtocol(tag: number): boolean {
  return GENERATIONS.some(({ protocol }) => protocol === tag);
}

interface ListedRule {
  readonly priority: number;
  readonly protocol?: string;
}

/** The `ip` commands that fill an empty generation and open it. */
export function generationCommands(
  blocks: readonly RuleBlock[],
  generation: RuleGeneration,
): string[] {
  if (blocks.length === 0) return [];
  const priorities = prioritiesOf(blocks, generation);
  const tables = new Map<readonly string[], number>();
  const actionOf = ({ target }: RoutingRule): string => {
    if ('block' in target) return `goto ${priorities.get(target.block)}`;
    if (!tables.has(target.routes)) tables.set(target.routes, generation.firstTable + tables.size);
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
    `rule add ${endRule(generation)}`,
    `rule add ${gateRule(generation)}`,
    ...[...routes, ...new Set(rules)].map(
      (command) => `${command} protocol ${generation.protocol}`,
    ),
    `rule delete ${gateRule(generation)}`,
  ];
}

/** Replaces our routing with `blocks`, which may be none. Says whether there was any before. */
export async function replaceRouting(
  family: Family,
  blocks: readonly RuleBlock[],
): Promise<boolean> {
  const rules = await listRules(family, blocks.length > 0);
  if (!rules) return false;
  const has = (priority: number): boolean =>
    rules.some((rule) => rule.priority === priority && rule.protocol === `${FRAME_PROTOCOL}`);
  const clear = (generation: RuleGeneration): string[] => [
    ...(has(generation.end) ? [] : [`rule add ${endRule(generation)}`]),
    ...(has(generation.gate) ? [] : [`rule add ${gateRule(generation)}`]),
    `rule flush protocol ${generation.protocol}`,
    `route flush table all protocol ${generation.protocol}`,
    `rule delete ${gateRule(generation)}`,
    `rule delete ${endRule(generation)}`,
  ];
  const isOpen = (generation: RuleGeneration): boolean =>
    !has(generation.gate) && countTagged(rules, generation.protocol) > 0;
  const [idle, live] = isOpen(GENERATIONS[0]) ? GENERATIONS.toReversed() : GENERATIONS;
  await ipBatch([...clear(idle), ...generationCommands(blocks, idle), ...clear(live)], family);
  return GENERATIONS.some(isOpen);
}

/** Whether as many of our rules and routes stand as `blocks` make. */
export async function isRoutingComplete(
  family: Family,
  blocks: readonly RuleBlock[],
): Promise<boolean> {
  if (blocks.length === 0) return true;
  const rules = (await listRules(family, true)) ?? [];
  const generation = GENERATIONS.find((one) => countTagged(rules, one.protocol) > 0);
  if (generation === undefined || countTagged(rules, FRAME_PROTOCOL) === 0) return false;
  const routes = await ipList(
    `-${family}`,
    ...`route show table all protocol ${generation.protocol}`.split(' '),
  );
  const planned = generationCommands(blocks, generation).filter((one) =>
    one.endsWith(` ${generation.protocol}`),
  );
  return countTagged(rules, generation.protocol) + routes.length >= planned.length;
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

/** Each block that has rules takes one priority of a generation. */
export function refuseOverflow(blocks: readonly RuleBlock[]): void {
  if (GENERATIONS.every(({ gate, end }) => gate + countFilled(blocks) < end)) return;
  throw new HostError(
    'the policies alternate between bypass and protect too often for routing rules',
    'list policies of the same action together',
  );
}

function countFilled(blocks: readonly RuleBlock[]): number {
  return blocks.filter((block) => block.length > 0).length;
}

/** An empty block takes the priority of the next rule, so that a jump to it has a target. */
function prioritiesOf(
  blocks: readonly RuleBlock[],
  generation: RuleGeneration,
): Map<RuleBlock, number> {
  let filled = countFilled(blocks);
  const priorities = new Map<RuleBlock, number>();
  let priority = generation.end;
  for (const block of blocks.toReversed()) {
    if (block.length > 0) priority = generation.gate + filled--;
    priorities.set(block, priority);
  }
  return priorities;
}

function gateRule({ gate, end }: RuleGeneration): string {
  return `priority ${gate} goto ${end} protocol ${FRAME_PROTOCOL}`;
}

function endRule({ end }: RuleGeneration): string {
  return `priority ${end} nop protocol ${FRAME_PROTOCOL}`;
}
