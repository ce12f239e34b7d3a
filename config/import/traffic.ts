// strongSwan's addresses and traffic selectors, in our spelling.
import { ADDRESS_BITS, familyOf, isAddress } from '../../ipsec/ip/address.js';
import { addressesIn as addressesCovered } from '../../ipsec/spd/ranges.js';
import { formatSelector, prefixSelector } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import { parseSubnet } from '../values/addresses.js';
import type { Keys } from './model.js';
import type { Options } from './options.js';

const ANY_ADDRESS = /^(%any[46]?|%defaultroute|0\.0\.0\.0(\/0)?|0?::0?(\/0)?)$/i;
const ANY_NUMBER = /^(%any|0|0-65535|)$/;
// prettier-ignore
const SERVICES = new Map(Object.entries({
  ftp: 21, ssh: 22, telnet: 23, smtp: 25, domain: 53, bootps: 67, bootpc: 68, tftp: 69, http: 80,
  www: 80, ntp: 123, snmp: 161, bgp: 179, ldap: 389, https: 443, isakmp: 500, syslog: 514,
  ldaps: 636, l2f: 1701, l2tp: 1701, radius: 1812, nfs: 2049, mysql: 3306, sip: 5060,
  postgresql: 5432, 'ftp-data': 20, kerberos: 88, pop3: 110, imap: 143, 'snmp-trap': 162,
  'microsoft-ds': 445, submission: 587, rsync: 873, imaps: 993, pop3s: 995, 'ms-sql-s': 1433,
  'radius-acct': 1813, 'ms-wbt-server': 3389, 'ipsec-nat-t': 4500, 'http-alt': 8080,
}));
/** Names in /etc/protocols that our own files do not have. */
// prettier-ignore
const PROTOCOLS = new Map(Object.entries({
  igmp: 2, ipencap: 4, ipv6: 41, 'ipv6-icmp': 58, eigrp: 88, ospf: 89, ipip: 94, etherip: 97,
  pim: 103, vrrp: 112, l2tp: 115,
}));

export function isAnyAddress(text: string): boolean {
  return ANY_ADDRESS.test(text);
}

export function readRemote(options: Options, key: string): string {
  const all = addressesIn(options, key);
  const named = all.filter((item) => !isAnyAddress(item));
  if (named.length === 0) return 'any';
  const single = named.find((item) => !isBlock(item));
  if (!single) {
    options.refuse(key, 'a peer cannot be tied to a range of addresses', 'give one, or %any');
  } else if (all.length > 1 || single.startsWith('%')) {
    const fix = 'add a tunnel for each other address, or use remote: any with a remote_id';
    options.lose(key, "only the peer's first address is carried over", fix);
  }
  return single?.replace(/^%/, '') ?? 'any';
}

export function readLocal(options: Options, key: string): string | undefined {
  const named = addressesIn(options, key).filter((item) => !isAnyAddress(item));
  if (named.length === 1 && isAddress(named[0])) return named[0];
  if (named.length > 0) {
    options.warn(key, 'this is not one address, so routing chooses ours', 'set local to fix it');
  }
  return undefined;
}

/** The key of one end's selectors. */
export interface SelectorSide {
  readonly key: string;
  readonly own?: string;
  /** For selectors that name none. */
  readonly protocol?: string;
}

interface Item {
  /** Absent for an end's own address that is not fixed. */
  readonly addresses?: string;
  readonly isOwn: boolean;
  readonly suffix: string;
}

/** A list that is absent means that end's own address. */
export function readSubnets(options: Options, near: SelectorSide, far: SelectorSide): Keys {
  const [local, remote] = [near, far].map((side) => itemsOf(options, side));
  const spell = (key: string, items: Item[], others: Item[]): string[] | undefined => {
    if (items.every(({ isOwn, suffix }) => isOwn && !suffix)) return undefined;
    if (items.every(({ addresses }) => addresses)) {
      return items.map(({ addresses, suffix }) => network(addresses as string) + suffix);
    }
    if (items.length === 1 && others.every((other) => implies(other, items[0]))) return undefined;
    const problem = "this narrows or adds to an end's own address, which is not fixed";
    return options.refuse(key, problem, "give that end's address");
  };
  return {
    local_subnets: spell(near.key, local, remote),
    remote_subnets: spell(far.key, remote, local),
  };
}

function itemsOf(options: Options, { key, own = '', protocol }: SelectorSide): Item[] {
  const typed = options.list(key);
  return (typed.length > 0 ? typed : ['dynamic']).flatMap((item) => {
    const subnet = withoutNat(item.toLowerCase(), options, key);
    const [text, traffic = protocol] = subnet.replace(/\]$/, '').split('[');
    const isOwn = /^(%?dynamic)?$/.test(text.trim());
    const addresses = !isOwn ? text.trim() : isAddress(own) ? own : undefined;
    return suffixes(traffic).map((suffix) => ({ addresses, isOwn, suffix }));
  });
}

/** pfSense writes `SEEN|REAL` for a network that it translates, and `SEEN|/0` for any other. */
function withoutNat(item: string, options: Options, key: string): string {
  const [seen, real = seen] = item.split('|').map((part) => part.trim());
  if (real === '/0' || network(real) === network(seen)) return seen;
  const [outer, inner] = [seen, real].map((text) => parseSubnet(network(text)));
  if (outer instanceof Refusal || inner instanceof Refusal) return item;
  const [as, from] = [outer, inner].map(formatSelector);
  const isOneToOne = addressesCovered(outer) === addressesCovered(inner);
  const problem = `this is pfSense's ${isOneToOne ? '1:1' : 'source'} NAT, by which the peer sees ${from} as ${as}, and it is not carried over`;
  const side = key.startsWith('remote') || key.startsWith('right') ? 'remote' : 'local';
  const oneToOne = side === 'local' ? `local: ${from}, as: ${as}` : `remote: ${as}, as: ${from}`;
  const translation = isOneToOne
    ? `nat: [{ ${oneToOne} }]`
    : outer.first === outer.last
      ? `snat: { from: ${from}, to: ${as.split('/')[0]} }`
      : 'an interface with routes, and translate on that device in your firewall';
  options.refuse(key, problem, `write only ${as} here, then give the tunnel ${translation}`);
  return seen;
}

/** A packet has one protocol, so an end need not name what the other end does. Its ports it must. */
function implies(other: Item, { suffix }: Item): boolean {
  return other.addresses !== undefined && other.suffix.replace(/\/.*/, ']') === suffix;
}

/** A prefix as long as its address is that address. */
function addressesIn(options: Options, key: string): string[] {
  return options.list(key).map((item) => {
    const [address, length] = item.split('/');
    return isAddress(address) && Number(length) === ADDRESS_BITS[familyOf(address)]
      ? address
      : item;
  });
}

function isBlock(text: string): boolean {
  return text.includes('/') || (text.includes('-') && text.split('-').every(isAddress));
}

/** strongSwan clears host bits. What is not understood goes on to our own parser's verdict. */
export function network(text: string): string {
  const [, address, length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  if (!address || !isAddress(address)) return text;
  const bits = ADDRESS_BITS[familyOf(address)];
  const prefix = Number(length ?? bits);
  return prefix > bits ? text : formatSelector(prefixSelector(address, prefix));
}

function suffixes(traffic = ''): string[] {
  const [name, ...rest] = traffic.split('/').map((part) => part.trim());
  const protocol = `${PROTOCOLS.get(name) ?? name}`;
  const port = rest.join('/');
  if (ANY_NUMBER.test(port)) return [ANY_NUMBER.test(protocol) ? '' : `[${protocol}]`];
  const protocols = ANY_NUMBER.test(protocol) ? ['tcp', 'udp', 'sctp'] : [protocol];
  return protocols.map((name) => `[${name}/${SERVICES.get(port) ?? port}]`);
}
