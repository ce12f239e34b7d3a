// Other programs' firewall rules, from nftables and from legacy iptables, in one rough form.
import { isAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';
import { GUARD_PREFIX } from '../plan.js';
import { LEGACY_IPTABLES, run, saveLegacyTable } from '../programs.js';

/** The kernel's limit. */
export const MAX_JUMPS = 16;

export interface Condition {
  /** `opaque` is an iptables extension that nft cannot show. `xfrm` asks for the kernel's IPsec. */
  readonly kind:
    'input' | 'output' | 'port' | 'source' | 'destination' | 'xfrm' | 'opaque' | 'other';
  readonly values: readonly string[];
  readonly isNegated?: boolean;
  /** The addresses of a source or a destination, unless they are in a named set. */
  readonly ranges?: readonly Selector[];
}

export interface FirewallRule {
  /** Its text for iptables, and its handle for nft. */
  readonly name: string;
  /** For a source NAT, the addresses that it names. A masquerade names none. */
  readonly translatesTo?: readonly Selector[];
  readonly conditions: readonly Condition[];
  readonly verdict?: 'accept' | 'drop' | 'return' | 'jump' | 'goto';
  readonly target?: string;
}

export interface Chain {
  readonly name: string;
  readonly hook?: string;
  readonly dropsByDefault: boolean;
  readonly rules: readonly FirewallRule[];
}

export interface FirewallTable {
  /** As nft names it: `inet filter`. */
  readonly name: string;
  readonly families: readonly Family[];
  /** The command that manages it, unless that is nft. */
  readonly iptables?: string;
  readonly chains: readonly Chain[];
}

interface NftPlace {
  readonly family: string;
  readonly table: string;
}

interface NftObject {
  readonly chain?: NftPlace & { name: string; type?: string; hook?: string; policy?: string };
  readonly rule?: NftPlace & NftRule;
}

interface NftRule {
  readonly chain: string;
  readonly handle: number;
  readonly expr: NftStatement[];
}

interface NftStatement {
  readonly match?: {
    readonly op: string;
    readonly left: { meta?: { key: string }; payload?: { field?: string } };
    readonly right: unknown;
  };
  readonly snat?: unknown;
  readonly jump?: { target: string };
  readonly goto?: { target: string };
  readonly xt?: { type: string; name: string } | null;
}

type Lookup<Value> = Partial<Record<string, Value>>;

const NFT_FAMILIES: Lookup<Family[]> = { ip: [4], ip6: [6], inet: [4, 6] };
const VERDICTS: Lookup<FirewallRule['verdict']> = {
  ...{ accept: 'accept', drop: 'drop', reject: 'drop', return: 'return' },
  ...{ jump: 'jump', goto: 'goto' },
};
const KINDS: Lookup<Condition['kind']> = {
  ...{ iifname: 'input', iif: 'input', '-i': 'input' },
  ...{ oifname: 'output', oif: 'output', '-o': 'output' },
  ...{ dport: 'port', '--dport': 'port', '--dports': 'port' },
  ...{ saddr: 'source', daddr: 'destination', '-s': 'source', '-d': 'destination' },
};

const IPTABLES_NFT = { 'ip nat': 'iptables', 'ip6 nat': 'ip6tables' } as const;

/** Whether a rule's name for devices, such as `esp+`, stands for this one. */
export function fitsName(pattern: string, name: string): boolean {
  return /[*+]$/.test(pattern) ? name.startsWith(pattern.slice(0, -1)) : pattern === name;
}

export async function readTables(): Promise<FirewallTable[]> {
  const tables = parseNft(await run('nft', ['--json', '--terse', 'list ruleset']));
  return [...tables, ...(await readLegacyTables('filter'))];
}

/** Those that translate sources. */
export async function readNatTables(): Promise<FirewallTable[]> {
  const tables = await Promise.all((await listSourceNatTables()).map(readNatTable));
  return [...tables, ...(await readLegacyTables('nat'))];
}

/** Their names, such as `ip nat`. */
export async function listSourceNatTables(): Promise<string[]> {
  const tables = parseObjects(await run('nft', ['--json', 'list chains'])).flatMap(({ chain }) =>
    chain?.type === 'nat' && chain.hook === 'postrouting' && !chain.table.startsWith(GUARD_PREFIX)
      ? `${chain.family} ${chain.table}`
      : [],
  );
  return [...new Set(tables)];
}

/** nft cannot show where an iptables rule translates to, so iptables is asked if it is there. */
async function readNatTable(name: string): Promise<FirewallTable> {
  const [table] = parseNft(await run('nft', ['--json', '--terse', `list table ${name}`]));
  const isIptables = table.chains.some((chain) => chain.name === 'POSTROUTING');
  if (!isIptables || (name !== 'ip nat' && name !== 'ip6 nat')) return table;
  const iptables = IPTABLES_NFT[name];
  const chains = parseIptables(await run(`${iptables}-nft-save`, ['-t', 'nat']).catch(() => ''));
  return chains.length > 0 ? { ...table, iptables, chains } : table;
}

async function readLegacyTables(name: 'filter' | 'nat'): Promise<FirewallTable[]> {
  const tables: FirewallTable[] = [];
  for (const legacy of LEGACY_IPTABLES) {
    const saved = await saveLegacyTable(legacy, name);
    if (saved === undefined) continue;
    const chains = parseIptables(saved);
    tables.push({ name, families: [legacy.family], iptables: legacy.command, chains });
  }
  return tables;
}

function parseObjects(json: string): NftObject[] {
  return (JSON.parse(json) as { nftables: NftObject[] }).nftables;
}

function parseNft(json: string): FirewallTable[] {
  const objects = parseObjects(json);
  const tableOf = ({ family, table }: NftPlace): string => `${family} ${table}`;
  const rules = groupBy(
    objects.flatMap(({ rule }) => rule ?? []),
    (rule) => `${tableOf(rule)} ${rule.chain}`,
  );
  const foreign = objects
    .flatMap(({ chain }) => chain ?? [])
    .filter(({ table }) => !table.startsWith(GUARD_PREFIX));
  return [...groupBy(foreign, tableOf)].map(([name, chains]) => {
    const isIptables = chains.some((chain) => /^(INPUT|FORWARD)$/.test(chain.name));
    return {
      name,
      families: NFT_FAMILIES[chains[0].family] ?? [],
      iptables: isIptables
        ? { 'ip filter': 'iptables', 'ip6 filter': 'ip6tables' }[name]
        : undefined,
      chains: chains.map((chain) => ({
        ...chain,
        dropsByDefault: chain.policy === 'drop',
        rules: (rules.get(`${name} ${chain.name}`) ?? []).map(nftRule),
      })),
    };
  });
}

function nftRule({ handle, expr: statements }: NftRule): FirewallRule {
  const last = statements.at(-1) ?? {};
  const word = last.xt?.type === 'target' ? last.xt.name.toLowerCase() : Object.keys(last)[0];
  return {
    name: `handle ${handle}`,
    translatesTo: word === 'masquerade' ? [] : last.snat ? nftRanges(last.snat) : undefined,
    conditions: statements.flatMap(nftCondition),
    verdict: VERDICTS[word],
    target: (last.jump ?? last.goto)?.target,
  };
}

function nftCondition(statement: NftStatement): Condition[] {
  const { match, xt } = statement;
  if ('xt' in statement) {
    const isNoTest = xt?.type === 'target' || xt?.name === 'comment';
    return isNoTest ? [] : [{ kind: 'opaque', values: [] }];
  }
  if (match === undefined) return 'limit' in statement ? [{ kind: 'other', values: [] }] : [];
  const { left, right, op } = match;
  const kind = /^[=!]=$/.test(op) ? KINDS[left.meta?.key ?? left.payload?.field ?? ''] : undefined;
  const values = (right as { set?: unknown[] }).set ?? [right];
  const ranges = kind && nftRanges(right);
  return [{ kind: kind ?? 'other', values: values.map(String), isNegated: op === '!=', ranges }];
}

/** Every address, prefix and range that is anywhere in an expression. */
function nftRanges(value: unknown): Selector[] {
  if (typeof value === 'string') return parseRanges(value);
  if (typeof value !== 'object' || value === null) return [];
  const { prefix, range } = value as { prefix?: { addr: string; len: number }; range?: unknown[] };
  if (prefix) return parseRanges(`${prefix.addr}/${prefix.len}`);
  return range ? parseRanges(range.join('-')) : Object.values(value).flatMap(nftRanges);
}

/** None unless it is an address, a prefix or a range. Ports after an IPv4 address are left out. */
function parseRanges(text = ''): Selector[] {
  const bare = text.includes('.') ? text.replace(/:[\d-]+$/, '') : text;
  const [, first = '', length, last] = /^([^/-]+)(?:\/(\d+)|-(.+))?$/.exec(bare) ?? [];
  if (!isAddress(first) || !isAddress(last ?? first)) return [];
  const selector = prefixSelector(first, length === undefined ? undefined : Number(length));
  return [last === undefined ? selector : { ...selector, last: prefixSelector(last).last }];
}

/** Reads the output of `iptables-save` for one table. */
export function parseIptables(text: string): Chain[] {
  const lines = text
    .split('\n')
    .map((line) => line.replace(/ -m comment --comment (".*?"|\S+)/, ''));
  const rules = groupBy(
    lines.filter((line) => line.startsWith('-A ')),
    (line) => line.split(' ')[1],
  );
  return [...text.matchAll(/^:(\S+) (\S+)/gm)].map(([, name, policy]) => ({
    name,
    hook: policy === '-' ? undefined : name.toLowerCase(),
    dropsByDefault: policy === 'DROP',
    rules: (rules.get(name) ?? []).map(iptablesRule),
  }));
}

function iptablesRule(line: string): FirewallRule {
  const [, tests = '', how, target = ''] = /^-A \S+(.*?)(?: -([jg]) (\S+).*)?$/.exec(line) ?? [];
  const conditions = [...tests.matchAll(/(! )?(--?[a-z][\w-]*)(?: ([^\s!-]\S*))?/g)].map(
    ([, negation, option, value = '']): Condition => ({
      kind: `${option} ${value}` === '--pol ipsec' ? 'xfrm' : (KINDS[option] ?? 'other'),
      values: value.split(','),
      isNegated: negation !== undefined,
      ranges: KINDS[option] && parseRanges(value),
    }),
  );
  const given = /^(SNAT|NETMAP)$/.test(target)
    ? parseRanges(/ --to\S* (\S+)/.exec(line)?.[1])
    : undefined;
  return {
    name: line,
    translatesTo: target === 'MASQUERADE' ? [] : given,
    conditions,
    verdict: VERDICTS[target.toLowerCase()] ?? (how === 'g' ? 'goto' : 'jump'),
    target,
  };
}
