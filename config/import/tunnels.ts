// From strongSwan's connections to the keys of our tunnels.
import type { Place } from '../diagnostic.js';
import type { Findings } from './findings.js';
import type { ImportedChild, ImportedConnection, Keys, Limits } from './model.js';
import { asClient } from './virtual-ips.js';

export interface NamedKeys {
  readonly name: string;
  readonly place: Place;
  readonly keys: Keys;
}

/** Its children are apart from its keys until their order is settled. */
export interface ImportedTunnel extends NamedKeys {
  readonly children: readonly (NamedKeys & Pick<ImportedChild, 'priority'>)[];
  /** Whether its one child is written as a part of it. */
  readonly isFlat: boolean;
}

/** Both leave room for a number that makes a name unique. */
const NAME_LENGTH = 58;
const DEVICE_NAME_LENGTH = 9;

export class TunnelWriter {
  private readonly tunnelNames = new Names();
  private readonly deviceNames = new Names();

  constructor(private readonly findings: Findings) {}

  /** A device and padding belong to a tunnel here, so children that differ in them are parted. */
  write(connection: ImportedConnection, credentials: Keys): ImportedTunnel[] {
    if (connection.access?.pool) {
      const problem = "a pool's own lifetimes apply, and a user may connect several devices";
      this.findings.warn(connection.place, problem, 'for other lifetimes, set rekey and lifetime');
    }
    const groups = new Map<string, ImportedChild[]>();
    for (const child of connection.children) {
      const kind = `${child.device} ${child.tfcPadding}`;
      if (!groups.get(kind)?.push(child)) groups.set(kind, [child]);
    }
    return [...groups.values()].map((children) => {
      const name = this.name(this.tunnelNames, connection);
      return { name, place: connection.place, ...this.tunnel(connection, credentials, children) };
    });
  }

  private tunnel(
    connection: ImportedConnection,
    credentials: Keys,
    children: readonly ImportedChild[],
  ): Omit<ImportedTunnel, 'name' | 'place'> {
    const { local, remote, authentication, proposals, forcesUdp, livenessSeconds } = connection;
    const { access } = connection;
    const [first] = children;
    const keys = {
      local,
      remote,
      local_id: authentication.localId,
      ...credentials,
      ike: proposals,
      encap: forcesUdp ? 'udp' : undefined,
      unique: (connection.isUnique && !access?.pool) || undefined,
      childless: connection.isChildless || undefined,
      liveness: livenessSeconds ? { interval: duration(livenessSeconds) } : undefined,
      tfc_padding: first.tfcPadding,
      interface: first.device === undefined ? undefined : this.device(first.device, first.place),
    };
    const keysOf = (child: ImportedChild): Keys =>
      remote === 'any' ? this.waiting(child) : asClient(connection, child, this.findings);
    if (children.length === 1 && (first.name === connection.name || access)) {
      const rekey = { ...connection.rekey, ...first.rekey };
      const lifetime = { ...connection.lifetime, ...first.lifetime };
      // Phones refuse a rekey that the server begins, and a pool's own defaults wait for theirs.
      const ages = access?.pool ? undefined : limits({ rekey, lifetime });
      const only = { ...first, keys: { ...keysOf(first), ...ages } };
      return { keys, children: [only], isFlat: true };
    }
    const names = new Names();
    const named = children.map((child) => ({
      ...child,
      name: this.name(names, child),
      keys: { ...keysOf(child), ...limits(child) },
    }));
    return { keys: { ...keys, ...limits(connection) }, children: named, isFlat: false };
  }

  /** With no peer's address, strongSwan's trap takes it from each packet in transport mode. */
  private waiting({ keys, place }: ImportedChild): Keys {
    if (keys.start === 'on-demand' && keys.mode === 'transport') {
      const problem = 'a packet for any host starts no connection to it, and may go in clear';
      this.findings.lose(place, problem, 'add a tunnel for each host');
    } else if (keys.start !== 'wait') {
      this.findings.warn(place, 'this end only waits, as the peer has no address', 'give it one');
    }
    return { ...keys, start: 'wait' };
  }

  private device(id: string, place: Place): Keys {
    const number = /\d+$/.exec(id.slice(-DEVICE_NAME_LENGTH))?.[0] ?? '';
    const name = this.deviceNames.claim(`ipsec${number}`.slice(0, DEVICE_NAME_LENGTH));
    const problem = `the tunnel is route-based, and nothing is routed into ${name} yet`;
    this.findings.warn(place, problem, 'give its interface an address, routes and a guard');
    return { name, routes: [] };
  }

  private name(names: Names, { name, place }: ImportedConnection | ImportedChild): string {
    const plain = name.replace(/[^\w.-]/g, '-').replace(/^[_.-]+/, '');
    const claimed = names.claim(plain.slice(0, NAME_LENGTH) || 'tunnel');
    if (claimed !== name)
      this.findings.warn(place, `this is named ${claimed}`, 'rename it at will');
    return claimed;
  }
}

export function withChildren({ name, place, keys, children, isFlat }: ImportedTunnel): NamedKeys {
  const rest = isFlat
    ? children[0].keys
    : { children: new Map(children.map((child) => [child.name, child.keys])) };
  return { name, place, keys: { ...keys, ...rest } };
}

class Names {
  private readonly uses = new Map<string, number>();

  claim(wanted: string): string {
    let name = wanted;
    while (this.uses.has(name)) {
      const count = (this.uses.get(wanted) ?? 0) + 1;
      this.uses.set(wanted, count);
      name = `${wanted}-${count}`;
    }
    this.uses.set(name, 1);
    return name;
  }
}

/** A renewal that would come at or after expiry is left to our default, which comes before it. */
function limits({ rekey, lifetime }: Pick<ImportedChild, 'rekey' | 'lifetime'>): Keys {
  const spell = (values: Limits, ceilings: Limits): Keys | undefined => {
    const entries = (Object.entries(values) as [keyof Limits, number | undefined][])
      .filter(([unit, value = 0]) => value > 0 && value < (ceilings[unit] || Infinity))
      .map(([unit, value = 0]): [string, string | number] => [
        unit,
        unit === 'ike' || unit === 'child' ? duration(value) : value,
      ]);
    return entries.length > 0 ? Object.fromEntries(entries) : undefined;
  };
  return { rekey: spell(rekey, lifetime), lifetime: spell(lifetime, {}) };
}

function duration(seconds: number): string {
  if (seconds % 3600 === 0) return `${seconds / 3600}h`;
  return seconds % 60 === 0 ? `${seconds / 60}m` : `${seconds}s`;
}
