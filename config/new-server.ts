// The keys of a remote-access server, for `espgate init --server` and for ESPGATE_SERVER.
import { join } from 'node:path';
import { Refusal } from './diagnostic.js';
import { parseRemote } from './values/addresses.js';

export const CA_FOLDER = 'pki';
export const USERS_FILE = 'users.yaml';

const DEFAULT_POOL = '10.99.0.0/24';
/** A device that sends everything to us can no longer reach the resolver of its own network. */
const PUBLIC_RESOLVERS = ['9.9.9.9', '1.1.1.1'];

export interface NewServer {
  /** From `parseServerName`. */
  readonly server: string;
  readonly pool?: readonly string[];
  readonly localSubnets?: readonly string[];
  readonly dns?: readonly string[];
  readonly domains?: readonly string[];
}

export function parseServerName(text: string): string | Refusal {
  const parsed = parseRemote(text.trim());
  if (!(parsed instanceof Refusal) && parsed.remoteKind !== 'any')
    return parsed.remote.replace(/\.$/, '');
  return new Refusal(
    'this is neither a host name nor an address',
    'give the one that devices will dial, such as vpn.example.com',
  );
}

export function splitList(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

/** By their dotted names. The files are in `folder`. */
export function serverKeys(
  { server, pool = [DEFAULT_POOL], localSubnets, dns, domains }: NewServer,
  folder: string,
): Record<string, string | readonly string[]> {
  const everything = [
    ...new Set(pool.map((network) => (network.includes(':') ? '::/0' : '0.0.0.0/0'))),
  ];
  const servers = dns ?? (localSubnets ? undefined : PUBLIC_RESOLVERS);
  return {
    remote: 'any',
    local_id: server,
    cert: join(folder, CA_FOLDER, 'issued', `${server}.pem`),
    'key.file': join(folder, CA_FOLDER, 'issued', `${server}.key`),
    ca: join(folder, CA_FOLDER, 'ca.pem'),
    crl: join(folder, CA_FOLDER, 'crl.pem'),
    users: join(folder, USERS_FILE),
    pool,
    local_subnets: localSubnets ?? everything,
    masquerade: 'true',
    ...(servers && { 'dns.servers': servers }),
    ...(domains && { 'dns.domains': domains }),
  };
}
