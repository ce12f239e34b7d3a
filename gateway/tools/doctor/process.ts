// What a gateway needs of its own process: programs, capabilities and free ports.
import { readFile } from 'node:fs/promises';
import { IKE_PORT } from '../../../ipsec/ip/protocols.js';
import { messageOf } from '../../failure.js';
import { checkVersion } from '../../host/programs.js';
import { readSysctl } from '../../host/sysctl.js';
import { fromMessage, ok } from './finding.js';
import type { Finding } from './finding.js';

/** The bits of linux/capability.h. */
const CAPABILITIES = { NET_BIND_SERVICE: 10n, NET_ADMIN: 12n, NET_RAW: 13n } as const;
type Capability = keyof typeof CAPABILITIES;

const TCP_LISTEN = '0A';

export interface Port {
  readonly protocol: 'udp' | 'tcp';
  readonly number: number;
}

export async function checkPrograms(): Promise<Finding[]> {
  const failures = await Promise.all(
    (['ip', 'nft'] as const).map((tool) =>
      checkVersion(tool).then(
        (warning) => (warning ? [fromMessage('warning', warning)] : []),
        (error) => [fromMessage('problem', messageOf(error))],
      ),
    ),
  );
  return failures.flat().length > 0 ? failures.flat() : [ok('ip and nft are installed')];
}

export async function checkCapabilities(
  udpPorts: readonly number[],
  usesRaw: boolean,
): Promise<Finding[]> {
  const status = await readFile('/proc/self/status', 'latin1');
  const effective = BigInt(`0x${/^CapEff:\s+(\w+)/m.exec(status)?.[1] ?? 0}`);
  const firstFreePort = (await readSysctl('net/ipv4/ip_unprivileged_port_start')) ?? 1024;
  const needed: Capability[] = ['NET_ADMIN'];
  if (usesRaw) needed.push('NET_RAW');
  if (udpPorts.includes(IKE_PORT) && IKE_PORT < firstFreePort) needed.push('NET_BIND_SERVICE');
  const missing = needed.filter((name) => ((effective >> CAPABILITIES[name]) & 1n) === 0n);
  if (missing.length === 0) return [ok(`this process has ${needed.join(', ')}`)];
  const flags = missing.map((name) => `--cap-add ${name}`).join(' ');
  const fix = `run as root, or start the container with ${flags}`;
  return [{ level: 'problem', text: `this process lacks ${missing.join(', ')}`, fix }];
}

/** It reads the kernel's list, since binding a port to try it could make a gateway's start fail. */
export async function checkPorts(ports: readonly Port[], gatewayRuns: boolean): Promise<Finding[]> {
  if (gatewayRuns) return [ok('a gateway runs here, and holds its own')];
  const findings: Finding[] = [];
  for (const { protocol, number } of ports) {
    if (!(await portsInUse(protocol)).has(number)) continue;
    const holder = `find its holder with "ss -lnp --${protocol} sport = ${number}"`;
    const text = `${protocol.toUpperCase()} port ${number} is in use`;
    findings.push(
      protocol === 'udp'
        ? {
            level: 'problem',
            text,
            fix: `${holder} and stop it, or give the container a network of its own`,
          }
        : {
            level: 'warning',
            text,
            fix: `${holder}; if it has the same address, set "metrics" to another port`,
          },
    );
  }
  const list = ports
    .map(({ protocol, number }) => `${protocol.toUpperCase()} ${number}`)
    .join(', ');
  return findings.length > 0 ? findings : [ok(list ? `free: ${list}` : 'none is needed')];
}

export async function portsInUse(protocol: Port['protocol']): Promise<Set<number>> {
  const texts = await Promise.all(
    ['', '6'].map((suffix) => readFile(`/proc/net/${protocol}${suffix}`, 'latin1').catch(() => '')),
  );
  const sockets = [...texts.join('').matchAll(/^\s*\d+: \w+:(\w+) \S+ (\w+)/gm)];
  return new Set(
    sockets
      .filter(([, , state]) => protocol === 'udp' || state === TCP_LISTEN)
      .map(([, port]) => parseInt(port, 16)),
  );
}
