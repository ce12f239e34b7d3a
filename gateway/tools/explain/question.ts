// The packet that `explain` is asked about.
import { canonicalAddress, familyOf, isAddress } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { ANY_PROTOCOL, LAST_PORT, prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { Failure } from '../../failure.js';

/** What is left out is unknown, and matches only a selector that allows any. */
export interface Question {
  readonly source: string;
  readonly destination: string;
  readonly protocol?: number;
  readonly sourcePort?: number;
  readonly destinationPort?: number;
}

const WITH_PORTS: readonly number[] = [Protocol.Tcp, Protocol.Udp, Protocol.Sctp, Protocol.UdpLite];
/** As a selector's port: type * 256 + code. */
const ECHO_REQUEST: Partial<Record<number, number>> = {
  [Protocol.Icmp]: 8 << 8,
  [Protocol.Icmpv6]: 128 << 8,
};

/** The words go on to `ip`, so nothing passes unchecked. ICMP stands for a ping. */
export function checkQuestion(given: unknown): Question {
  const fields = Object(given) as Record<string, unknown>;
  const [source, destination] = [fields.source, fields.destination].map(addressOf);
  if (familyOf(source) !== familyOf(destination)) {
    throw new Failure('the two addresses must both be IPv4, or both IPv6');
  }
  const named = numberOf(fields.protocol, 255, 'a protocol, unless it has a name such as tcp,');
  const protocol = named === Protocol.Icmp && familyOf(source) === 6 ? Protocol.Icmpv6 : named;
  const ports = [fields.sourcePort, fields.destinationPort].map((port) =>
    numberOf(port, LAST_PORT, 'a port'),
  );
  if (ports.some((port) => port !== undefined) && !WITH_PORTS.includes(protocol ?? ANY_PROTOCOL)) {
    throw new Failure('a port needs --protocol tcp, udp, sctp or udplite');
  }
  const [sourcePort, destinationPort] = ports.map((port) => port ?? ECHO_REQUEST[protocol ?? 0]);
  return { source, destination, protocol, sourcePort, destinationPort };
}

export function reversed(question: Question): Question {
  return {
    source: question.destination,
    destination: question.source,
    protocol: question.protocol,
    sourcePort: question.destinationPort,
    destinationPort: question.sourcePort,
  };
}

/** Its two ends, for a packet on the way out. */
export function endsOf(question: Question): { local: Selector; remote: Selector } {
  const end = (address: string, port?: number): Selector => ({
    ...prefixSelector(address),
    protocol: question.protocol ?? ANY_PROTOCOL,
    firstPort: port ?? 0,
    lastPort: port ?? LAST_PORT,
  });
  return {
    local: end(question.source, question.sourcePort),
    remote: end(question.destination, question.destinationPort),
  };
}

function addressOf(value: unknown): string {
  if (typeof value === 'string' && isAddress(value)) return canonicalAddress(value);
  throw new Failure(`${JSON.stringify(value)} is not an IP address`);
}

function numberOf(value: unknown, last: number, what: string): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'number' && Number.isInteger(value) && value > 0 && value <= last)
    return value;
  throw new Failure(`${what} is a number from 1 to ${last}`);
}
