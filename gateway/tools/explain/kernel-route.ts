// The way that the kernel would send a packet, by its live rules and routes.
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { ipList } from '../../host/programs.js';
import type { Question } from './question.js';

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
export async function kernelRoute(question: Question): Promise<KernelRoute> {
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
