// The ends of a tunnel and the subnets behind them.
import { canonicalDomain } from '../../ipsec/ike/message/cp-payload.js';
import {
  ADDRESS_BITS,
  addressToNumber,
  canonicalAddress,
  familyOf,
  isAddress,
} from '../../ipsec/ip/address.js';
import { Protocol, PROTOCOL_NAMES } from '../../ipsec/ip/protocols.js';
import { contains, formatSelector, LAST_PORT, prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import type { ListenAddress, TunnelConfig } from '../model.js';

/** RFC 1123 §2.1. The last label starts with a letter, so a mistyped address is no name. */
export const HOST_NAME = /^(?=.{1,253}$)(\w[\w-]{0,62}\.)*[a-z][a-z\d-]{0,62}\.?$/i;

const NOT_ENDPOINTS: readonly (readonly [Selector, string])[] = [
  [prefixSelector('0.0.0.0', 8), 'an unspecified'],
  [prefixSelector('::'), 'an unspecified'],
  [prefixSelector('224.0.0.0', 4), 'a multicast'],
  [prefixSelector('ff00::', 8), 'a multicast'],
  [prefixSelector('255.255.255.255'), 'the broadcast'],
  [prefixSelector('fe80::', 10), 'a link-local'],
  [prefixSelector('::ffff:0:0', 96), 'an IPv4-mapped'],
];

const WITH_PORTS: readonly number[] = [Protocol.Tcp, Protocol.Udp, Protocol.Sctp, Protocol.UdpLite];

const SUBNET_FIX = 'write it like 10.1.0.0/24, fd00:1::/64, 10.1.0.7 or 10.1.0.5-10.1.0.9';

/** Dotted decimal is the one shape that is safe to repeat: no secret looks like it. */
function describe(text: string): string {
  return /^\d{1,4}(\.\d{1,4}){1,4}(\/[\d.]{1,15})?$/.test(text) ? text : 'this';
}

export function parseEndpoint(text: string): string | Refusal {
  const fix = 'give one address of that gateway, such as 203.0.113.7 or 2001:db8::7';
  if (!isAddress(text)) return new Refusal(`${describe(text)} is not an IP address`, fix);
  const host = prefixSelector(text);
  const kind = NOT_ENDPOINTS.find(([range]) => contains(range, host))?.[1];
  return kind ? new Refusal(`a tunnel cannot end at ${kind} address`, fix) : canonicalAddress(text);
}

/** strongSwan spells it `%any`. */
export function isAny(text: string): boolean {
  return /^%?any$/i.test(text);
}

export function parseRemote(text: string): Pick<TunnelConfig, 'remote' | 'remoteKind'> | Refusal {
  if (isAny(text)) return { remote: 'any', remoteKind: 'any' };
  if (HOST_NAME.test(text)) return { remote: text.toLowerCase(), remoteKind: 'name' };
  const remote = parseEndpoint(text);
  if (!(remote instanceof Refusal)) return { remote, remoteKind: 'address' };
  return new Refusal(remote.problem, `${remote.fix}, or its host name, or any`);
}

export function parseListenAddress(text: string): ListenAddress | Refusal {
  const [, ipv6, other, digits] = /^(?:\[(.+)\]|([^:]+)):(\d{1,5})$/.exec(text) ?? [];
  const host = other?.toLowerCase() === 'localhost' ? '127.0.0.1' : (ipv6 ?? other ?? '');
  const port = Number(digits);
  if (isAddress(host) && port >= 1 && port <= LAST_PORT)
    return { host: canonicalAddress(host), port };
  const fix = 'write it like 127.0.0.1:9464 or "[::1]:9464", or 0.0.0.0:9464 for every address';
  return new Refusal('this is not an address and a port', fix);
}

/** As `parseListenAddress`, but the host may be a name. */
export function parseTarget(text: string): ListenAddress | Refusal {
  const [, name = '', port] = /^([^:]+):(\d+)$/.exec(text) ?? [];
  const isName = HOST_NAME.test(name) && name.toLowerCase() !== 'localhost';
  const target = parseListenAddress(isName ? `0.0.0.0:${port}` : text);
  if (!(target instanceof Refusal))
    return isName ? { ...target, host: name.toLowerCase() } : target;
  const fix = 'write it like 10.2.0.7:5432, db.example.com:5432 or "[fd00::7]:5432"';
  return new Refusal('this is not a host and a port', fix);
}

export function isLoopback({ host }: ListenAddress): boolean {
  return host === '::1' || host.startsWith('127.');
}

export function isEveryAddress({ host }: ListenAddress): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** An address of a device, which has host bits, unlike a subnet. */
export function parseDeviceAddress(text: string): string | Refusal {
  const [, address = '', length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const bits = ADDRESS_BITS[familyOf(address)];
  const prefixLength = Number(length ?? bits);
  if (isAddress(address) && prefixLength >= 1 && prefixLength <= bits) {
    return `${canonicalAddress(address)}/${prefixLength}`;
  }
  return new Refusal(
    `${describe(text)} is not an address with a prefix length`,
    'write it like 169.254.10.2/30',
  );
}

/** A subnet where only addresses count, as in a route. */
export function parseNetwork(text: string): Selector | Refusal {
  if (!text.includes('[')) return parseSubnet(text);
  return new Refusal('a protocol or port cannot stand here', 'remove the part in [ ]');
}

export function parseDomain(text: string): string | Refusal {
  const fix = 'write it like corp.example, and a name with other letters in its xn-- form';
  return canonicalDomain(text) ?? new Refusal('this is not a domain name', fix);
}

export function parseGuarded(text: string): Selector | 'none' | Refusal {
  return text.toLowerCase() === 'none' ? 'none' : parseNetwork(text);
}

/** An address, prefix or range, and then perhaps `[protocol]` or `[protocol/ports]`. */
export function parseSubnet(text: string): Selector | Refusal {
  const [, addresses, traffic] = /^([^[\]]*)(?:\[([^[\]]*)\])?$/.exec(text) ?? [];
  if (!addresses) return new Refusal('this is not a subnet', SUBNET_FIX);
  const selector = addresses.includes('-') ? parseRange(addresses) : parsePrefix(addresses.trim());
  if (selector instanceof Refusal || traffic === undefined) return selector;
  return narrow(selector, traffic.toLowerCase());
}

function parsePrefix(text: string): Selector | Refusal {
  const [address, length, ...rest] = text.split('/');
  if (rest.length > 0 || !isAddress(address)) {
    return new Refusal(`${describe(text)} is not a subnet`, SUBNET_FIX);
  }
  if (length === undefined) return prefixSelector(address);
  const bits = ADDRESS_BITS[familyOf(address)];
  if (!/^\d{1,3}$/.test(length) || Number(length) > bits) {
    return new Refusal(`the prefix length of ${describe(text)} is not 0 to ${bits}`, SUBNET_FIX);
  }
  const selector = prefixSelector(address, Number(length));
  if (selector.first === addressToNumber(address)) return selector;
  const host = canonicalAddress(address);
  return new Refusal(
    `${host}/${length} has host bits set`,
    `write ${formatSelector(selector)} for the network, or ${host}/${bits} for the one host`,
  );
}

function parseRange(text: string): Selector | Refusal {
  const ends = text.split('-', 3).map((end) => end.trim());
  if (ends.length !== 2 || !ends.every(isAddress)) {
    return new Refusal('this is not a subnet', SUBNET_FIX);
  }
  const [from, to] = ends.map((end) => prefixSelector(end));
  if (from.family === to.family && from.first <= to.last) return { ...from, last: to.last };
  return new Refusal('this range runs backwards or mixes IPv4 and IPv6', SUBNET_FIX);
}

function narrow(selector: Selector, traffic: string): Selector | Refusal {
  const [name, ports, ...rest] = traffic.split('/').map((part) => part.trim());
  const protocol = Object.hasOwn(PROTOCOL_NAMES, name) ? PROTOCOL_NAMES[name] : decimal(name);
  if (!(protocol >= 1 && protocol <= 255)) {
    const names = Object.keys(PROTOCOL_NAMES).join(', ');
    return new Refusal('the protocol is unknown', `use a number from 1 to 255 or one of: ${names}`);
  }
  if (ports === undefined) return { ...selector, protocol };
  if (!WITH_PORTS.includes(protocol)) {
    return new Refusal('this protocol has no ports', 'remove the "/" and what follows it');
  }
  const [firstPort, lastPort = firstPort, ...more] = ports.split('-').map(decimal);
  if (rest.length + more.length === 0 && firstPort <= lastPort && lastPort <= LAST_PORT) {
    return { ...selector, protocol, firstPort, lastPort };
  }
  return new Refusal('this is not a port or a range of ports', 'write [tcp/22] or [udp/5000-5009]');
}

function decimal(text: string): number {
  return /^\d+$/.test(text) ? Number(text) : NaN;
}
