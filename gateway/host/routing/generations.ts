// Rules and routes live in one of two generations. A new plan is built in the idle generation
// behind a closed gate, a rule that jumps over the whole generation, so that no packet ever meets
// half a plan. A plan that changes only what is looked up, and no jump, is made in the live one.
import type { Family } from '../../../ipsec/ip/address.js';
import { ipBatch, ipList } from '../programs.js';
import { HostError } from '../setup.js';
import type { Entrance, RouteTable, RuleBlock } from './rules.js';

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
export const FRAME_PROTOCOL = 150;

export function isOurProtocol(tag: number): boolean {
  return GENERATIONS.some(({ protocol }) => protocol === tag);
}

export interface ListedRule {
  readonly priority: number;
  readonly protocol?: string;
}

/** A plan's rules and routes in one generation, in the words of `ip`. */
export interface RoutingLayout {
  readonly generation: RuleGeneration;
  readonly jumps: ReadonlySet<string>;
  readonly lookups: Set<string>;
  /** By what the kernel tells routes apart by. */
  readonly routes: Map<string, string>;
  /** The numbers of the tables, by priority and key. */
  readonly tables: Map<string, number>;
  /** Their priorities. */
  readonly entrances: ReadonlyMap<Entrance, number>;
}

/** Tables that the `earlier` layout has keep their numbers, and no other takes one of those. */
export function layOut(
  blocks: readonly RuleBlock[],
  generation: RuleGeneration,
  earlier: RoutingLayout['tables'] = new Map(),
  priorities = prioritiesOf(blocks, generation),
): RoutingLayout {
  const [jumps, lookups] = [new Set<string>(), new Set<string>()];
  const routes = new Map<string, string>();
  const tables = new Map<string, number>();
  const numbers = new Map<RouteTable, number>();
  const taken = new Set(earlier.values());
  const tag = `protocol ${generation.protocol}`;
  let free = generation.firstTable;
  const numberOf = (table: RouteTable, priority?: number): number => {
    const known = numbers.get(table);
    if (known !== undefined) return known;
    while (taken.has(free)) free++;
    const key = `${priority} ${table.key}`;
    const number = earlier.get(key) ?? free++;
    numbers.set(table, number);
    tables.set(key, number);
    for (const route of table.routes) {
      const identity = `${route.replace(/ (dev|src) \S+/g, '')} ${number}`;
      routes.set(identity, `${route} table ${number} ${tag}`);
    }
    return number;
  };
  for (const block of blocks) {
    const priority = priorities.get(block);
    for (const { match, target } of block) {
      const rule = `priority ${priority} ${match}`.trim();
      if (target === undefined) jumps.add(`${rule} nop ${tag}`);
      else if ('block' in target) jumps.add(`${rule} goto ${priorities.get(target.block)} ${tag}`);
      else lookups.add(`${rule} lookup ${numberOf(target, priority)} ${tag}`);
    }
  }
  const entrances = new Map(
    [...priorities].flatMap(([{ entrance }, priority]) => (entrance ? [[entrance, priority]] : [])),
  );
  return { generation, jumps, lookups, routes, tables, entrances };
}

/** Blocks at the entrances that they name. Undefined if the standing layout lacks one of those. */
export function layOutAddition(
  standing: RoutingLayout,
  all: readonly RuleBlock[],
): RoutingLayout | undefined {
  const blocks = all.filter(({ length }) => length > 0);
  const priorities = new Map<RuleBlock, number>();
  for (const block of blocks) {
    const priority = block.entrance && standing.entrances.get(block.entrance);
    if (priority === undefined) return undefined;
    priorities.set(block, priority);
  }
  return layOut(blocks, standing.generation, standing.tables, priorities);
}

/** Changes `standing` itself, which is too large to copy, and returns the commands that do the same. */
export function extendLayout(standing: RoutingLayout, addition: RoutingLayout): string[] {
  const routes = [...addition.routes].filter(([identity]) => !standing.routes.has(identity));
  const lookups = [...addition.lookups].filter((rule) => !standing.lookups.has(rule));
  for (const [identity, route] of routes) standing.routes.set(identity, route);
  for (const rule of lookups) standing.lookups.add(rule);
  for (const [key, number] of addition.tables) standing.tables.set(key, number);
  return [
    ...routes.map(([, route]) => `route replace ${route}`),
    ...lookups.map((rule) => `rule add ${rule}`),
  ];
}

/** The `ip` commands that fill an empty generation and open it. */
export function generationCommands({
  generation,
  jumps,
  lookups,
  routes,
}: RoutingLayout): string[] {
  if (jumps.size === 0) return [];
  return [
    `rule add ${endRule(generation)}`,
    `rule add ${gateRule(generation)}`,
    ...[...routes.values()].map((route) => `route add ${route}`),
    ...[...jumps, ...lookups].map((rule) => `rule add ${rule}`),
    `rule delete ${gateRule(generation)}`,
  ];
}

/**
 * The commands that change an open generation, or undefined if its jumps would change. All is added
 * before anything goes, so what both layouts lead into a device is led there throughout. Routes
 * that win are added first and deleted last, so that one which they hide never takes their traffic.
 */
export function changeCommands(from: RoutingLayout, to: RoutingLayout): string[] | undefined {
  const only = (a: ReadonlySet<string>, b: ReadonlySet<string>): string[] =>
    [...a].filter((rule) => !b.has(rule));
  if (from.jumps.size !== to.jumps.size || only(to.jumps, from.jumps).length > 0) return undefined;
  return [
    ...[...to.routes]
      .filter(([identity, route]) => from.routes.get(identity) !== route)
      .map(([, route]) => `route replace ${route}`),
    ...only(to.lookups, from.lookups).map((rule) => `rule add ${rule}`),
    ...only(from.lookups, to.lookups).map((rule) => `rule delete ${rule}`),
    ...[...from.routes]
      .filter(([identity]) => !to.routes.has(identity))
      .map(([, route]) => `route delete ${route}`)
      .reverse(),
  ];
}

/** Makes only the changes since `standing`, if that is possible and the host still has all of it. */
export async function updateRouting(
  family: Family,
  blocks: readonly RuleBlock[],
  standing?: RoutingLayout,
): Promise<RoutingLayout> {
  if (standing) {
    const layout = layOut(blocks, standing.generation, standing.tables);
    const commands = changeCommands(standing, layout);
    if (commands && (await countSurplus(family, standing)) === 0) {
      await ipBatch(commands, family);
      return layout;
    }
  }
  return (await replaceRouting(family, blocks)).layout;
}

/** Replaces our routing with `blocks`, which may be none. Says whether there was any before. */
export async function replaceRouting(
  family: Family,
  blocks: readonly RuleBlock[],
): Promise<{ layout: RoutingLayout; hadAny: boolean }> {
  const rules = await listRules(family, blocks.length > 0);
  if (!rules) return { layout: layOut([], GENERATIONS[0]), hadAny: false };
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
  const layout = layOut(blocks, idle);
  await ipBatch([...clear(idle), ...generationCommands(layout), ...clear(live)], family);
  return { layout, hadAny: GENERATIONS.some(isOpen) };
}

/** How many more of our rules and routes stand than the layout has. Negative if some are lost. */
export async function countSurplus(
  family: Family,
  { generation, jumps, lookups, routes }: RoutingLayout,
): Promise<number> {
  if (jumps.size === 0) return 0;
  const rules = (await listRules(family, true)) ?? [];
  if (countTagged(rules, FRAME_PROTOCOL) === 0) return -1;
  const listed = await ipList(
    `-${family}`,
    ...`route show table all protocol ${generation.protocol}`.split(' '),
  );
  const standing = countTagged(rules, generation.protocol) + listed.length;
  return standing - jumps.size - lookups.size - routes.size;
}

function countTagged(rules: readonly ListedRule[], tag: number): number {
  return rules.filter(({ protocol }) => protocol === `${tag}`).length;
}

/** Undefined if the kernel lacks the family, and the plan can do without it. */
export async function listRules(
  family: Family,
  needed: boolean,
): Promise<ListedRule[] | undefined> {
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
