// The producers of the cryptographic framework, and its service.
import type { CryptoConfig, TunnelConfig } from './model.js';
import { PKCS11, SERVICE } from './schema.js';
import type { CRYPTO } from './schema.js';
import { pathFrom } from './values/secret.js';
import type { SecretReader } from './values/secret.js';
import { readSocketPath } from './values/socket-path.js';
import type { Section } from './yaml/section.js';

type Crypto = Section<typeof CRYPTO>;

export function readCrypto(
  crypto: Crypto | undefined,
  secrets: SecretReader,
  known?: readonly string[],
): CryptoConfig {
  return {
    drivers: (crypto && readDrivers(crypto, known)) ?? 'auto',
    opensslProvider: crypto && libraryOf(crypto.get('openssl_provider'), crypto),
    workers: crypto?.get('workers'),
    balance: crypto?.get('balance'),
    pkcs11: readToken(crypto?.section('pkcs11', PKCS11), secrets),
    service: readService(crypto?.section('service', SERVICE)),
  };
}

export function checkDriversSuffice(
  crypto: Crypto | undefined,
  { drivers }: CryptoConfig,
  tunnels: readonly TunnelConfig[],
): void {
  if (drivers === 'auto' || drivers.includes('software')) return;
  const problem = needForSoftware(tunnels);
  if (problem) crypto?.mistake('drivers', { problem, fix: 'add software to this list' });
}

function readDrivers(
  crypto: Crypto,
  known?: readonly string[],
): CryptoConfig['drivers'] | undefined {
  const names = crypto.get('drivers');
  if (!names) return undefined;
  if (names.length === 1 && names[0] === 'auto') return 'auto';
  if (names.every((name) => known?.includes(name) ?? name !== 'auto')) return [...new Set(names)];
  const fix = `write auto alone, or list ${known ? `some of: ${known.join(', ')}` : 'drivers'}`;
  return crypto.mistake('drivers', { problem: 'this names an unknown driver', fix });
}

/** A bare name is left for the loader to search for. */
function libraryOf(name: string | undefined, { node }: Pick<Crypto, 'node'>): string | undefined {
  return name?.includes('/') ? pathFrom(node, name) : name;
}

function readToken(
  token: Section<typeof PKCS11> | undefined,
  secrets: SecretReader,
): CryptoConfig['pkcs11'] {
  if (!token) return undefined;
  const module = libraryOf(token.get('module'), token);
  const node = token.child('pin');
  const pin = node && secrets.readVerbatim(node)?.bytes.toString();
  if (pin === '')
    token.mistake('pin', { problem: 'the PIN is empty', fix: 'give it, or remove this' });
  return module === undefined ? undefined : { module, pin };
}

function readService(service?: Section<typeof SERVICE>): CryptoConfig['service'] {
  if (!service) return undefined;
  const socket = readSocketPath(service.get('socket'), service.place('socket'), service.report);
  const allowSoftware = service.get('allow_software') ?? false;
  return socket === undefined ? undefined : { socket, allowSoftware };
}

/** Says which tunnel needs work that only the `software` producer does, if one does. */
export function needForSoftware(tunnels: readonly TunnelConfig[]): string | undefined {
  for (const tunnel of tunnels) {
    const work = tunnel.enabled && softwareOnlyWork(tunnel);
    if (work) return `the tunnel ${tunnel.name} needs ${work}, which only software does`;
  }
  return undefined;
}

function softwareOnlyWork({ keying }: TunnelConfig): string | undefined {
  if (keying.kind !== 'manual') return "IKE's key exchange";
  if (keying.outbound.some(({ protocol }) => protocol === 'ipcomp')) return 'compression';
  return `${keying.esp} ${keying.ah}`.includes('xcbc') ? 'AES-XCBC' : undefined;
}
