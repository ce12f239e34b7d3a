// Follows a packet that is never sent: the kernel's route, source NAT, the SPD, and the SAD.
import { addressToBytes, numberToAddress } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { InstalledChild, Policy } from '../../../ipsec/keying.js';
import {
  contains,
  formatSelector,
  intersect,
  prefixSelector,
} from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { trafficSeen } from '../../../ipsec/spd/translation.js';
import type { Translation } from '../../../ipsec/spd/translation.js';
import { formatSpi } from '../../daemon/status.js';
import type { Gateway } from '../../gateway.js';
import { readHostFacts } from '../../host/facts.js';
import { ipList } from '../../host/programs.js';
import { POLICY_INTERFACE_ID } from '../../host/setup.js';
import type { HostFacts } from '../../host/setup.js';
import type { UserspaceGateway } from '../../stack/gateway.js';
import { leadingPolicies } from '../../tunnels/needs.js';
import { withObstacles } from './obstacles.js';
import { findPolicyMatch, translates } from './policy-match.js';
import type { PolicyMatch } from './policy-match.js';
import { checkQuestion, endsOf, reversed } from './question.js';
import type { Question } from './question.js';

type Step = readonly [label: string, text: string];

export interface Explanation {
  readonly outcome: 'protected' | 'no SA' | 'dropped' | 'in clear' | 'uncertain';
  readonly reason: string;
  readonly steps: readonly Step[];
}

/** What becomes of a packet on the way out. */
interface Trace extends Explanation {
  /** Set if a tunnel's policy protects it. */
  readonly tunnel?: string;
  readonly child?: InstalledChild;
}

const SHOWN_SELECTORS = 4;
const OUTSIDE_STACK: Trace = {
  outcome: 'dropped',
  reason: "no tunnel's subnets hold both addresses, and stack: userspace sends nothing in clear",
  steps: [],
};

export async function explain(gateway: Gateway, given: unknown): Promise<Explanation> {
  const question = checkQuestion(given);
  const facts = gateway.config.userspace ? undefined : await readHostFacts();
  const follow = (packet: Question): Promise<Trace> =>
    facts ? trace(gateway, facts, packet) : traceInStack(gateway as UserspaceGateway, packet);
  const out = await follow(question);
  const back =
    (out.outcome === 'in clear' || out === OUTSIDE_STACK) && (await follow(reversed(question)));
  const { outcome, reason, steps, child } = back && back.tunnel ? asArrival(back) : out;
  const isOpen = [question, reversed(question)].some((each) => dependsOnMore(gateway, each));
  if (child) await gateway.packets.measure([child.policy.tunnel], () => undefined);
  const sa = child ? childSteps(gateway, child) : [];
  const all = [...steps, ...sa, ...(isOpen ? [askForMore(question)] : [])];
  const { observation } = await gateway.observeHost();
  return withObstacles({ outcome, reason, steps: all }, question, observation);
}

function askForMore({ protocol, sourcePort, destinationPort }: Question): Step {
  const given = { '--protocol': protocol, '--sport': sourcePort, '--dport': destinationPort };
  const missing = Object.entries(given).flatMap(([flag, value]) =>
    value === undefined ? flag : [],
  );
  return ['note', `a policy here goes by protocol or port; add ${missing.join(', ')}`];
}

function asArrival(back: Trace): Trace {
  const reason = `it must arrive through the tunnel ${back.tunnel}, and is dropped if it comes in clear`;
  return { ...back, reason, steps: back.steps.filter(([label]) => label !== 'route') };
}

async function trace(gateway: Gateway, facts: HostFacts, question: Question): Promise<Trace> {
  const { isOwn, device } = await kernelRoute(question);
  const { config } = gateway;
  const needs = gateway.tunnels.all.map(({ needs }) => needs);
  const packet = { ...endsOf(question), isOwn };
  const match = findPolicyMatch(config, needs, facts, packet);
  const routed =
    device === config.interface.name
      ? POLICY_INTERFACE_ID
      : needs.find((each) => each.device && each.device.name === device)?.device?.id;
  // Without a route it is still worth knowing which tunnel would take the packet.
  const id = routed ?? (!device && match?.action === 'protect' ? match.interfaceId : undefined);
  const steps: Step[] = [['route', describeRoute(isOwn, device)]];
  if (id === undefined || (id !== POLICY_INTERFACE_ID && match?.action === 'discard')) {
    return { ...outsideTunnels(match), steps };
  }
  // The translation does not ask whether a packet is this host's own: only the routes do.
  const nat = needs.find(({ snat }) => translates(snat, id, { ...packet, isOwn: true }))?.snat;
  if (nat) steps.push(['snat', `${question.source} becomes ${nat.to}`]);
  return lookUp(gateway, id, { ...question, source: nat?.to ?? question.source }, steps);
}

async function traceInStack(gateway: UserspaceGateway, question: Question): Promise<Trace> {
  const [local, remote] = [question.source, question.destination].map(addressToBytes);
  const egress = gateway.routes.egressOf({ local, remote });
  return egress ? lookUp(gateway, egress.id, question, []) : OUTSIDE_STACK;
}

function describeRoute(isOwn: boolean, device?: string): string {
  if (device === undefined) return 'none: this host has no route for it, or would not forward it';
  return `${isOwn ? 'sent by this host' : 'forwarded'} to ${device === 'lo' ? 'this host' : device}`;
}

function outsideTunnels(match?: PolicyMatch): Omit<Explanation, 'steps'> {
  if (match === undefined) return { outcome: 'in clear', reason: 'no policy selects it' };
  const { by, action } = match;
  if (action === 'bypass')
    return { outcome: 'in clear', reason: `${by} lets it bypass the tunnels` };
  if (action === 'discard') return { outcome: 'dropped', reason: `${by} discards it` };
  return { outcome: 'dropped', reason: `${by} guards it, but no route leads it into a tunnel` };
}

async function lookUp(
  gateway: Gateway,
  id: number,
  question: Question,
  before: readonly Step[],
): Promise<Trace> {
  const { protocol = 0, source, destination, sourcePort, destinationPort } = question;
  const { policy, child } = await gateway.packets.lookUp(id, [
    protocol,
    source,
    destination,
    sourcePort,
    destinationPort,
  ]);
  if (policy === undefined || policy.action === 'bypass') {
    const reason = 'it is routed into a tunnel, but no policy there protects it';
    return { outcome: 'dropped', reason, steps: before };
  }
  const { tunnel, action } = policy;
  const steps: Step[] = [...before, ['policy', describePolicy(policy)]];
  if (policy.nat) steps.push(['nat', describeTranslation(policy.nat, question)]);
  if (action === 'discard') return { outcome: 'dropped', reason: `${tunnel} discards it`, steps };
  const reason = `it goes through the tunnel ${tunnel}`;
  if (child) return { outcome: 'protected', reason, steps, tunnel, child };
  const status = gateway.tunnels.get(tunnel).status();
  const why = status.reason ?? 'the peer has agreed to only a part of the subnets';
  steps.push(['tunnel', `${status.state}: ${why}`]);
  return {
    outcome: 'no SA',
    reason: `it is for the tunnel ${tunnel}, and never goes in clear`,
    steps,
    tunnel,
  };
}

function describePolicy({ tunnel, action, local, remote }: Policy): string {
  const list = (selectors: readonly Selector[]): string =>
    selectors.slice(0, SHOWN_SELECTORS).map(formatSelector).join(', ') +
    (selectors.length > SHOWN_SELECTORS ? ', …' : '');
  return `${tunnel}: ${action} ${list(local)} <-> ${list(remote)}`;
}

function describeTranslation(nat: Translation, { source, destination }: Question): string {
  const here = { local: [prefixSelector(source)], remote: [prefixSelector(destination)] };
  const { local, remote } = trafficSeen('there', here, nat);
  const [from, to] = [...local, ...remote].map(({ family, first }) =>
    numberToAddress(family, first),
  );
  return `the peer sees it go from ${from} to ${to}`;
}

function childSteps(gateway: Gateway, child: InstalledChild): Step[] {
  const { policy, path, via, mtu, pathMtu, mode, sas } = child;
  const spis = sas.map(({ spi }) => formatSpi(spi));
  const { children } = gateway.tunnels.get(policy.tunnel).status();
  const known = children.find(({ spi_out }) => spis.includes(spi_out));
  const algorithms = [known?.esp, known?.ah && `AH ${known.ah}`].filter(Boolean).join(' + ');
  const spisIn = child.inbound.map(({ spi }) => formatSpi(spi));
  const wrapping = `${path.udp ? ', in UDP' : ''}${via ? `, inside the tunnel ${via}` : ''}`;
  return [
    ['SA', `out ${spis.join(' ')}, in ${spisIn.join(' ')}, ${algorithms}`],
    ['path', `${path.local} to ${path.remote}, ${mode} mode${wrapping}`],
    ['MTU', `${mtu}, of ${pathMtu} on the path`],
  ];
}

/** Whether a policy would select the packet or not, according to what the question leaves open. */
function dependsOnMore({ config, tunnels }: Gateway, question: Question): boolean {
  const { local, remote } = endsOf(question);
  const policies = [
    ...leadingPolicies(config),
    ...tunnels.all.flatMap(({ needs }) => needs.policies),
  ];
  const meets = (policy: Policy, test: (a: Selector, b: Selector) => unknown): boolean =>
    policy.local.some((each) => test(each, local)) &&
    policy.remote.some((each) => test(each, remote));
  const first = policies.find((policy) => meets(policy, intersect));
  return first !== undefined && !meets(first, contains);
}

// The way that the kernel would send a packet, by its live rules and routes.

const LOOPBACK = 'lo';
const WITH_PORTS: readonly number[] = [Protocol.Tcp, Protocol.Udp];
/** The kernel takes no other protocol in a lookup. */
const ASKABLE: readonly number[] = [...WITH_PORTS, Protocol.Icmp, Protocol.Icmpv6];

export interface KernelRoute {
  /** The source is an address of this host. */
  readonly isOwn: boolean;
  /** Absent if it has no route, or would not forward the packet. */
  readonly device?: string;
}

/** A forwarded packet is taken to arrive on the interface that leads back to its source. */
async function kernelRoute(question: Question): Promise<KernelRoute> {
  const { source, destination, protocol = 0, sourcePort, destinationPort } = question;
  const arrival = await deviceFor([source]);
  if (arrival === undefined) return { isOwn: false };
  const isOwn = arrival === LOOPBACK;
  const words = [destination, 'from', source, ...(isOwn ? [] : ['iif', arrival])];
  if (ASKABLE.includes(protocol)) words.push('ipproto', `${protocol}`);
  if (WITH_PORTS.includes(protocol)) {
    if (sourcePort) words.push('sport', `${sourcePort}`);
    if (destinationPort) words.push('dport', `${destinationPort}`);
  }
  return { isOwn, device: await deviceFor(words) };
}

/** `ip` fails where there is no route. */
async function deviceFor(words: readonly string[]): Promise<string | undefined> {
  const routes = await ipList<{ dev?: string }>('route', 'get', ...words).catch(() => []);
  return routes.at(0)?.dev;
}
