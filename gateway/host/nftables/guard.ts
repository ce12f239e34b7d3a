// The nftables guard: protected traffic may use no interface but ours, whatever the routes say.
import { canonicalAddress, familyOf } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { parsePrefix } from '../../../ipsec/spd/ranges.js';
import { hasPorts, toPrefixes } from '../../../ipsec/spd/selector.js';
import { interfaceName } from '../devices.js';
import {
  flowsTo,
  groupBy,
  guardedFlows,
  heldFlows,
  pairsOf,
  runsOf,
  splitBySize,
  translatedFlows,
} from '../flows.js';
import type { FlowProduct, HostFlow } from '../flows.js';
import { markChains } from '../mark.js';
import { POLICY_GROUP, ROUTED_GROUP } from '../setup.js';
import type { DeviceRange, HostFacts, HostSetup } from '../setup.js';
import { dropAs, GUARD_COUNTERS, planDropChains } from './drops.js';
import type { Cleartext } from './drops.js';
import { ERROR_TYPES, matchIcmpErrors } from './icmp-errors.js';
import type { LeakGuard } from './leak-guard.js';
import { peerSets } from './learned-peers.js';
import { learnedPrefixSets } from './learned-prefixes.js';
import {
  groupFlows,
  groupProducts,
  HEADER,
  INBOUND,
  matchGroup,
  matchWithoutPorts,
  OUTBOUND,
  setsOf,
} from './matches.js';
import type { FlowGroup } from './matches.js';
import { recordSets } from './records.js';
import { additiveSets, chain, dropChain, setStatements } from './statements.js';
import type { GuardStatement } from './statements.js';

const LATER_FRAGMENT = { 4: 'ip frag-off & 0x1fff != 0', 6: 'frag frag-off != 0' } as const;

const DHCP = 'udp sport . udp dport { 68 . 67, 67 . 68, 546 . 547, 547 . 546 }';

/** No router passes on a hop limit of 255 (RFC 4861 §3.1). */
const NEIGHBOUR_DISCOVERY = 'icmpv6 type 133-137 ip6 hoplimit 255';

/** Where an ICMP error quotes the protocol and source port of a packet without options. */
const ICMP_ERRORS = [
  { types: 'icmp type { 3, 11, 12 }', protocol: '@th,136,8', port: '@th,224,16' },
  { types: 'icmpv6 type 1-4', protocol: '@th,112,8', port: '@th,384,16' },
] as const;

/** In order. The hooks come last, so that no packet meets a half-filled set. */
export function planGuard(
  flows: readonly FlowProduct[],
  setup: HostSetup,
  facts: HostFacts,
  leakGuard: LeakGuard,
): GuardStatement[] {
  const runs = runsOf(flows).map((run, index) => planRun(run, runName(index)));
  const guarded = groupFlows([...guardedFlows(setup, facts), ...heldFlows(setup)], 'guarded');
  return [
    ...GUARD_COUNTERS.map((text): GuardStatement => ({
      kind: 'counter',
      text,
    })),
    ...planDropChains().flatMap(({ name, sets, rules }) => [
      ...sets.flatMap(setStatements),
      ...chain(name, rules),
    ]),
    ...runs.flatMap(({ statements }) => statements),
    ...additiveSets(setsOf(guarded)),
    ...dropChain('guarded_outbound', guarded.flatMap(outboundRules)),
    ...dropChain('guarded_inbound', guarded.map(inboundRule)),
    ...chain(
      'quotes',
      runs.flatMap(({ quotes }) => quotes),
    ),
    ...chain('outbound', [
      ...ERROR_TYPES.map((types) => `${types} jump quotes`),
      ...runs.flatMap(({ outbound }) => outbound),
      `oifgroup ${ROUTED_GROUP} accept`,
      'jump guarded_outbound',
    ]),
    ...chain('inbound', [
      ...runs.flatMap(({ inbound }) => inbound),
      `iifgroup ${ROUTED_GROUP} accept`,
      'jump guarded_inbound',
    ]),
    ...additiveSets([...learnedPrefixSets(leakGuard.learned), ...peerSets(setup.knownPeers ?? [])]),
    ...additiveSets(recordSets(setup.records)),
    ...decryptedChain(leakGuard.blocked),
    ...hooks(setup, leakGuard),
    ...markChains(setup).flatMap((one) => chain(one.name, [one.rule], one.declaration)),
  ];
}

export function runName(index: number): string {
  return `policies_${index}`;
}

/** What more flows add to the protecting run of that name. Sets take them, however few they are. */
export function planRunAddition(
  flows: readonly FlowProduct[],
  name: string,
  { records }: HostSetup,
): GuardStatement[] {
  const statements = flows.length > 0 ? planRun(flows, name, 0).statements : [];
  return [...statements, ...additiveSets(recordSets(records))];
}

/** The rules that a run adds to each of three chains, and what those rules name. */
type RunPlan = Record<'quotes' | 'outbound' | 'inbound', string[]> & {
  readonly statements: GuardStatement[];
};

/** Rules that drop have chains of their own, to which more can be appended. */
function planRun(run: readonly FlowProduct[], name: string, few?: number): RunPlan {
  const groups = groupFlows(run, name, few);
  const rules = {
    quotes: groups.flatMap(icmpErrorRules),
    outbound: groups.flatMap(outboundRules),
    inbound: groups.map(inboundRule),
  };
  if (run[0].action === 'bypass') {
    return { ...rules, statements: setsOf(groups).flatMap(setStatements) };
  }
  return {
    quotes: [`jump ${name}_quotes`],
    outbound: [`jump ${name}_outbound`],
    inbound: [`jump ${name}_inbound`],
    statements: [
      ...additiveSets(setsOf(groups)),
      ...Object.entries(rules).flatMap(([part, list]) => dropChain(`${name}_${part}`, list)),
    ],
  };
}

function hooks(setup: HostSetup, { blocked }: LeakGuard): GuardStatement[] {
  const leaving = [
    `oifgroup ${POLICY_GROUP} accept`,
    `meta mark ${setup.mark} accept`,
    'oif "lo" accept',
    `${DHCP} fib saddr type local accept`,
    `${NEIGHBOUR_DISCOVERY} accept`,
    'goto outbound',
  ];
  // A hub sends packets back out of the device that they came from, which the kernel takes for a
  // detour. IPv6 sends no redirect, as the device has no link-local address.
  const noRedirects = `oifgroup ${POLICY_GROUP} icmp type redirect drop`;
  return [
    // Only here is the interface final. Masquerading can hide a protected source, and the reply to
    // a forwarded port gets one only from NAT, so the guard looks both before and after it.
    ...hook('postrouting', [noRedirects, ...leaving]),
    ...chain('translated', leaving, '{ type filter hook postrouting priority srcnat + 10; }'),
    ...hook('forward', [
      ...unclaimedRules(setup),
      ...[...new Set(blocked.map(({ device }) => device))].map(
        (device) => `oifname "${device}" iifgroup ${POLICY_GROUP}-${ROUTED_GROUP} jump decrypted`,
      ),
      `iifgroup ${POLICY_GROUP} accept`,
      'goto inbound',
    ]),
    ...hook('input', [
      ...[`iifgroup ${POLICY_GROUP}`, ...tunnelTraffic(setup.udpPorts)].map(
        (match) => `${match} accept`,
      ),
      'iif "lo" accept',
      `${DHCP} accept`,
      `${NEIGHBOUR_DISCOVERY} accept`,
      // IPv6 reassembles after this hook. The first fragment decides for them all.
      `${LATER_FRAGMENT[6]} accept`,
      'goto inbound',
    ]),
  ];
}

/** For what came out of a tunnel and is about to leave by a device with a default route. */
function decryptedChain(blocked: readonly DeviceRange[]): GuardStatement[] {
  const groups = [...groupBy(blocked, ({ device }) => device)].flatMap(([device, list], index) => {
    const prefixes = list.flatMap(({ range }) => toPrefixes(range)).map(parsePrefix);
    return groupFlows(flowsTo(prefixes), `barred_${index}`).map((group) => ({ ...group, device }));
  });
  const rules = groups.flatMap((group) =>
    outboundRules(group).map((rule) => `oifname "${group.device}" ${rule}`),
  );
  return [...additiveSets(setsOf(groups)), ...dropChain('decrypted', rules)];
}

/** No host has an snat address, so what no connection claims would take the default route. */
function unclaimedRules(setup: HostSetup): string[] {
  return (setup.snat ?? []).map(({ to, interfaceId }) => {
    const device = `iifname "${interfaceName(setup, interfaceId)}"`;
    const address = `${HEADER[familyOf(to)]} daddr ${canonicalAddress(to)}`;
    return `${device} ${address} ${dropAs('cleartext_out')}`;
  });
}

/** IKE, ESP and AH, and the ICMP errors about them. */
function tunnelTraffic(udpPorts: readonly number[]): string[] {
  const ipsec = [Protocol.Esp, Protocol.Ah];
  return [
    ...udpPorts.map((port) => `udp dport ${port}`),
    ...ipsec.map((number) => `meta l4proto ${number}`),
    ...ICMP_ERRORS.flatMap(({ types, protocol, port }) => [
      ...ipsec.map((number) => `${types} ${protocol} ${number}`),
      ...udpPorts.map((number) => `${types} ${protocol} ${Protocol.Udp} ${port} ${number}`),
    ]),
  ];
}

function outboundRules(group: FlowGroup): string[] {
  const { action, local, remote } = group.flow;
  const verdict = verdictOf(group.flow, 'cleartext_out');
  const rule = `${matchGroup(group, OUTBOUND)} ${verdict}`;
  if (action === 'bypass' || !(hasPorts(local) || hasPorts(remote))) return [rule];
  // A later fragment shows no port, and may belong to a protected one (RFC 4301 §7.4).
  return [rule, `${matchWithoutPorts(group, OUTBOUND)} ${LATER_FRAGMENT[local.family]} ${verdict}`];
}

/** An error about bypassed traffic is still judged as the packet that it is. */
function icmpErrorRules(group: FlowGroup): string[] {
  const verdict =
    group.flow.action === 'bypass' ? 'return' : verdictOf(group.flow, 'cleartext_out');
  return matchIcmpErrors(group).map((match) => `${match} ${verdict}`);
}

function inboundRule(group: FlowGroup): string {
  return `${matchGroup(group, INBOUND)} ${verdictOf(group.flow, 'cleartext_in')}`;
}

function verdictOf({ action }: HostFlow, cleartext: Cleartext): string {
  if (action === 'bypass') return 'accept';
  return action === 'protect' ? dropAs(cleartext) : 'counter name discarded drop';
}

/** It makes the kernel track connections. Only a flow's first packet meets it. */
export function planSourceNat(setup: HostSetup): GuardStatement[] {
  const translations = (setup.snat ?? []).map((nat, index) => {
    const family = familyOf(nat.to);
    const device = `oifname "${interfaceName(setup, nat.interfaceId)}"`;
    const translation = `snat ${HEADER[family]} to ${canonicalAddress(nat.to)}`;
    const { small, large } = splitBySize(
      translatedFlows(nat).filter(({ locals }) => locals[0].family === family),
    );
    const groups = [
      ...small.flatMap(pairsOf).map((flow) => ({ flow })),
      ...groupProducts(large, `translate_${index}`),
    ];
    const rules = groups.map((group) => `${device} ${matchGroup(group, OUTBOUND)} ${translation}`);
    return { sets: setsOf(groups).flatMap(setStatements), rules };
  });
  const rules = translations.flatMap(({ rules }) => rules);
  if (rules.length === 0) return [];
  // The first translation wins, so ours goes ahead of a container engine's masquerading.
  const declaration = '{ type nat hook postrouting priority srcnat - 10; }';
  return [...translations.flatMap(({ sets }) => sets), ...chain('translate', rules, declaration)];
}

function hook(name: string, rules: readonly string[]): GuardStatement[] {
  return chain(name, rules, `{ type filter hook ${name} priority 0; }`);
}
