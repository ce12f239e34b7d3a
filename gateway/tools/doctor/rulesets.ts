// Other programs' firewall rules, from nftables and from legacy iptables, in one rough form.
import type { Family } from '../../../ipsec/ip/address.js';
import { groupBy } from '../../host/flows.js';
import { GUARD_PREFIX } from '../../host/plan.js';
import { LEGACY_IPTABLES, run, saveLegacyTable } from '../../host/programs.js';

export interface Condition {
  /** `opaque` is an iptables extension that nft cannot show. */
  readonly kind: 'input' | 'output' | 'port' | 'address' | 'opaque' | 'other';
  readonly values: readonly string[];
}

export interface FirewallRule {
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
  readonly chain?: NftPlace & { name: string; hook?: string; policy?: string };
  readonly rule?: NftPlace & { chain: string; expr: NftStatement[] };
}

interface NftStatement {
  readonly match?: {
    readonly op: string;
    readonly left: { meta?: { key: string }; payload?: { field?: string } };
    readonly right: unknown;
  };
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
  ...{ saddr: 'address', daddr: 'address', '-s': 'address', '-d': 'address' },
};

export async function readTables(): Promise<FirewallTable[]> {
  const tables = parseNft(await run('nft', ['--json', '--terse', 'list ruleset']));
  for (const legacy of LEGACY_IPTABLES) {
    const saved = await saveLegacyTable(legacy, 'filter');
    if (saved === undefined) continue;
    const chains = parseIptables(saved);
    tables.push({ name: 'filter', families: [legacy.family], iptables: legacy.command, chains });
  }
  return tables;
}

function parseNft(json: string): FirewallTable[] {
  const objects = (JSON.parse(json) as { nftables: NftObject[] }).nftables;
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
        rules: (rules.get(`${name} ${chain.name}`) ?? []).map(({ expr }) => nftRule(expr)),
      })),
    };
  });
}

function nftRule(statements: readonly NftStatement[]): FirewallRule {
  const last = statements.at(-1) ?? {};
  const word = last.xt?.type === 'target' ? last.xt.name.toLowerCase() : Object.keys(last)[0];
  return {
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
  const kind = op === '==' ? KINDS[left.meta?.key ?? left.payload?.field ?? ''] : undefined;
  const values = (right as { set?: unknown[] }).set ?? [right];
  return [{ kind: kind ?? 'other', values: values.map(String) }];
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
      kind: (negation ? undefined : KINDS[option]) ?? 'other',
      values: value.split(','),
    }),
  );
  return {
    conditions,
    verdict: VERDICTS[target.toLowerCase()] ?? (how === 'g' ? 'goto' : 'jump'),
    target,
  };
}
