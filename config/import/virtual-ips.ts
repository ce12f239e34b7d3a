// strongSwan's pools and its requests for an address, as `pool`, `dns` and `virtual_ip`.
import { isAddress, numberToAddress } from '../../ipsec/ip/address.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import type { ImportedChild, ImportedConnection, Keys } from './model.js';
import type { Findings } from './findings.js';
import type { Options } from './options.js';
import { isAnyAddress, network } from './traffic.js';

export interface ImportedPool {
  readonly addresses: readonly string[];
  readonly dns: readonly string[];
}

const ANY_REQUEST = /^%(config[46]?|cfg|modeconfig|modecfg)$/i;
const EVERYTHING = ['0.0.0.0/0', '::/0'];

/** `requestKey` asks for an address, and `poolKey` names pools, which `find` looks up. */
export function readAccess(
  options: Options,
  requestKey: string,
  poolKey: string,
  find: (name: string) => ImportedPool | undefined,
): Keys | undefined {
  const requests = options.list(requestKey);
  if (!requests.every((one) => ANY_REQUEST.test(one) || isAnyAddress(one))) {
    const problem = 'we ask for any address, and not for this one';
    options.lose(requestKey, problem, 'have the server give this user a fixed address');
  }
  const pools = options.list(poolKey).map(find);
  if (!pools.every((pool) => pool !== undefined)) {
    const problem = 'only a pool that these files define is carried over';
    return options.refuse(poolKey, problem, 'give its addresses');
  }
  const servers = [...new Set(pools.flatMap(({ dns }) => dns))];
  if (pools.length + requests.length === 0) return undefined;
  return {
    pool: pools.length > 0 ? pools.flatMap(({ addresses }) => addresses.map(rangeOf)) : undefined,
    dns: servers.length > 0 ? { servers } : undefined,
    virtual_ip: requests.length > 0 || undefined,
  };
}

/** In a pool, host bits say where it begins. */
function rangeOf(text: string): string {
  const [address, length] = text.split('/');
  const whole = network(text);
  if (!isAddress(address) || whole === text || !/^\d+$/.test(length ?? '')) return whole;
  const { family, first, last } = prefixSelector(address, Number(length));
  if (prefixSelector(address).first === first) return whole;
  return `${address}-${numberToAddress(family, last - 1n)}`;
}

/** strongSwan's connections may share a pool. Two tunnels would each lend the same addresses. */
export class PoolClaims {
  private readonly claimed = new Set<string>();

  constructor(private readonly findings: Findings) {}

  claim({ access, place }: ImportedConnection): Keys | undefined {
    const networks = (access?.pool ?? []) as string[];
    if (networks.some((one) => this.claimed.has(one))) {
      const fix = 'give it another, or let that tunnel take both passwords and certificates';
      return this.findings.refuse(place, 'an earlier connection has the same pool', fix);
    }
    for (const one of networks) this.claimed.add(one);
    return access;
  }
}

/** Only the end that connects can log in or ask for an address. */
export function asClient(
  { access, authentication }: ImportedConnection,
  { keys, place }: ImportedChild,
  findings: Findings,
): Keys {
  if (!access?.virtual_ip && authentication.eap?.role !== 'client') return keys;
  if (keys.start === 'wait')
    findings.warn(
      place,
      'this connects as soon as espgate runs',
      'to hold it back, set enabled: false',
    );
  // A client asks for everything so that the server can choose. Named, all of it would be routed.
  const subnets = keys.remote_subnets as string[] | undefined;
  const leavesChoice =
    access?.virtual_ip &&
    keys.start !== 'on-demand' &&
    subnets?.every((one) => EVERYTHING.includes(one));
  return {
    ...keys,
    start: keys.start === 'wait' ? 'now' : keys.start,
    remote_subnets: leavesChoice ? undefined : subnets,
  };
}
