// Whether another program's firewall drops what a gateway needs. An accept in a table of ours
// would not help, since a packet has to pass every table.
import type { Family } from '../../../ipsec/ip/address.js';
import { fitsName, MAX_JUMPS } from '../../host/foreign/rulesets.js';
import type { Chain, Condition, FirewallRule, FirewallTable } from '../../host/foreign/rulesets.js';
import { ok } from './finding.js';
import type { Finding } from './finding.js';

/** A packet of which only one thing is known. */
interface Probe {
  readonly kind: 'input' | 'output' | 'port';
  readonly value: string;
}

export interface Wanted {
  /** The IP versions that the gateway forwards. */
  readonly forwarded: readonly Family[];
  readonly interfaces: readonly string[];
  readonly udpPorts: readonly number[];
}

export function checkFirewall(tables: readonly FirewallTable[], wanted: Wanted): Finding[] {
  const findings = tables.flatMap((table) =>
    table.chains.flatMap((chain) => {
      if (chain.hook === 'input' && table.families.length > 0)
        return checkInput(table, chain, wanted);
      const isUsed = table.families.some((family) => wanted.forwarded.includes(family));
      return chain.hook === 'forward' && isUsed ? checkForward(table, chain, wanted) : [];
    }),
  );
  return findings.length > 0 ? findings : [ok('no rule was found that drops tunnel traffic')];
}

function checkForward(table: FirewallTable, chain: Chain, { interfaces }: Wanted): Finding[] {
  const dropped = interfaces
    .flatMap((value): Probe[] => [
      { kind: 'input', value },
      { kind: 'output', value },
    ])
    .filter((probe) => drops(table, chain, probe));
  if (dropped.length === 0) return [];
  const isDocker = table.chains.some(({ name }) => name === 'DOCKER-USER');
  const commands = dropped.map(({ kind, value }) =>
    table.iptables
      ? `${table.iptables} -I ${isDocker ? 'DOCKER-USER' : chain.name} -${kind[0]} ${value} -j ACCEPT`
      : `nft insert rule ${table.name} ${chain.name} ${kind[0]}ifname ${value} accept`,
  );
  const names = [...new Set(dropped.map(({ value }) => value))].join(', ');
  const text = `${describe(table, chain)}${isDocker ? ', which Docker has set up,' : ''} drops packets forwarded through ${names}`;
  const fix = commands.join(' && ');
  if (!table.chains.some(({ rules }) => rules.some(acceptsByAddress))) {
    return [{ level: 'problem', text, fix }];
  }
  return [{ level: 'warning', text: `${text}, unless it accepts them by address`, fix }];
}

/** Only a warning: where this end connects first, connection tracking lets the answers in. */
function checkInput(table: FirewallTable, chain: Chain, { udpPorts }: Wanted): Finding[] {
  const dropped = udpPorts.filter((port) =>
    drops(table, chain, { kind: 'port', value: `${port}` }),
  );
  if (dropped.length === 0) return [];
  const commands = [...dropped, undefined].map((port) =>
    table.iptables
      ? `${table.iptables} -I ${chain.name} -p ${port ? `udp --dport ${port}` : '50'} -j ACCEPT`
      : `nft insert rule ${table.name} ${chain.name} ${port ? `udp dport ${port}` : 'meta l4proto 50'} accept`,
  );
  const text = `${describe(table, chain)} drops UDP port ${dropped.join(' and ')}, so no peer can connect first`;
  return [{ level: 'warning', text, fix: commands.join(' && ') }];
}

function describe(table: FirewallTable, chain: Chain): string {
  return `the chain ${chain.name} of ${table.iptables ?? `the table ${table.name}`}`;
}

function drops(table: FirewallTable, chain: Chain, probe: Probe): boolean {
  const verdict = walk(table, chain, probe, 0);
  return verdict === undefined ? chain.dropsByDefault : verdict === 'drop';
}

function walk(
  table: FirewallTable,
  chain: Chain,
  probe: Probe,
  depth: number,
): FirewallRule['verdict'] {
  for (const { verdict, target } of chain.rules.filter((rule) => applies(rule, probe))) {
    if (verdict === 'accept' || verdict === 'drop') return verdict;
    if (verdict === 'return') return undefined;
    const next = table.chains.find(({ name }) => name === target);
    const result = next && depth < MAX_JUMPS ? walk(table, next, probe, depth + 1) : undefined;
    if (result !== undefined || verdict === 'goto') return result;
  }
  return undefined;
}

/** Whoever lets some packets of an interface or port pass has thought of it, and is believed. */
function applies({ conditions, verdict }: FirewallRule, probe: Probe): boolean {
  if (verdict === 'drop') return conditions.every((condition) => names(condition, probe));
  const mayName = (condition: Condition): boolean =>
    names(condition, probe) || (condition.kind === 'opaque' && probe.kind === 'port');
  return conditions.length === 0 || conditions.some(mayName);
}

function names({ kind, values, isNegated }: Condition, probe: Probe): boolean {
  return kind === probe.kind && !isNegated && values.some((one) => fitsName(one, probe.value));
}

function acceptsByAddress({ conditions, verdict }: FirewallRule): boolean {
  const has = (wanted: Condition['kind']): boolean =>
    conditions.some(({ kind, isNegated }) => kind === wanted && !isNegated);
  return (
    verdict === 'accept' && (has('source') || has('destination')) && !has('input') && !has('output')
  );
}
