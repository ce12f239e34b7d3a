// The manual keys of our own configuration, in both directions.
import { NAT_T_PORT } from '../../ipsec/ip/protocols.js';
import type { SaParams } from '../../ipsec/keying.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Report } from '../diagnostic.js';
import { loadConfig } from '../load.js';
import { isManual } from '../model.js';
import type { TunnelConfig } from '../model.js';
import type { Environment } from '../values/secret.js';
import type { SaEntry } from './entry.js';
import { parseAddressPattern } from './values.js';

interface End {
  readonly address?: string;
  readonly subnets?: readonly Selector[];
}

export function readConfiguration(file: string, env: Environment, report: Report): SaEntry[] {
  const entries = loadConfig(file, env).config.tunnels.flatMap((tunnel) => entriesOf(file, tunnel));
  if (entries.length === 0) {
    const fix = 'the keys that IKE agrees on are in no configuration; dump them at the peer';
    report.warn({ file }, { problem: 'no tunnel here has manual keys', fix });
  }
  return entries;
}

function entriesOf(file: string, tunnel: TunnelConfig): SaEntry[] {
  if (!isManual(tunnel)) return [];
  const { name, keying, mode, encap, tfcPadTo } = tunnel;
  const local = { address: tunnel.local, subnets: tunnel.localSubnets };
  const remote = { address: tunnel.remote, subnets: tunnel.remoteSubnets };
  const direction = (key: string, bundle: readonly SaParams[], from: End, to: End): SaEntry[] =>
    bundle.map((params) => ({
      place: { file, at: `tunnels.${name}.manual.${key}` },
      params,
      source: parseAddressPattern(from.address ?? '*', 'the source'),
      destination: parseAddressPattern(to.address ?? '*', 'the destination'),
      mode,
      udp: encap === 'udp' ? { sourcePort: NAT_T_PORT, destinationPort: NAT_T_PORT } : undefined,
      esn: keying.esn,
      tfcPadTo,
      bundle: name,
      from: trafficOf(from),
      to: trafficOf(to),
    }));
  return [
    ...direction('out', keying.outbound, local, remote),
    ...direction('in', keying.inbound, remote, local),
  ];
}

function trafficOf({ address, subnets }: End): readonly Selector[] | undefined {
  return subnets ?? (address === undefined ? undefined : [prefixSelector(address)]);
}
