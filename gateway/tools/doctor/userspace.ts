// What a gateway with `stack: userspace` needs of its host, which is little.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { Config, UserspaceConfig } from '../../../config/model.js';
import { findRoute } from '../../tunnels/route.js';
import { fromMessage, ok } from './finding.js';
import type { Finding } from './finding.js';
import { portsInUse } from './process.js';
import type { Port } from './process.js';

/** Less loses packets in a burst from a fast, distant peer. */
const AMPLE_BUFFER_BYTES = 1 << 20;

export function userspaceChecks(
  config: Config,
  userspace: UserspaceConfig,
): Record<string, () => Promise<Finding[]>> {
  return {
    stack: () => Promise.resolve([ok('userspace needs no device, capability, ip or nft')]),
    routes: () => Promise.resolve(checkRoutes(config)),
    ports: () => checkPorts(userspace, existsSync(config.control)),
    buffers: checkBuffers,
  };
}

function checkRoutes({ tunnels }: Config): Finding[] {
  const findings = tunnels
    .filter(({ remoteKind }) => remoteKind === 'address')
    .flatMap((tunnel) => findRoute(tunnel, 0).downReason ?? [])
    .map(({ reason }) => fromMessage('problem', reason));
  return findings.length > 0 ? findings : [ok('each peer that has an address has a route')];
}

async function checkPorts(
  { port, forward, proxy }: UserspaceConfig,
  gatewayRuns: boolean,
): Promise<Finding[]> {
  if (gatewayRuns) return [ok('a gateway runs here, and holds its own')];
  const ports: Port[] = [
    { protocol: 'udp', number: port },
    ...forward.map(({ protocol, listen }) => ({ protocol, number: listen.port })),
    ...[proxy.socks, proxy.http].map((one): Port => ({ protocol: 'tcp', number: one?.port ?? 0 })),
  ];
  const inUse = { tcp: await portsInUse('tcp'), udp: await portsInUse('udp') };
  const findings = ports
    .filter(({ protocol, number }) => inUse[protocol].has(number))
    .map(({ protocol, number }): Finding => {
      const text = `${protocol.toUpperCase()} port ${number} is in use`;
      return { level: 'warning', text, fix: 'unless on another address, choose another port' };
    });
  return findings.length > 0 ? findings : [ok('all that it listens on are free')];
}

/** A container may not show the host's limit. */
async function checkBuffers(): Promise<Finding[]> {
  const limit = Number(await readFile('/proc/sys/net/core/rmem_max', 'latin1').catch(() => NaN));
  if (Number.isNaN(limit)) return [];
  if (limit >= AMPLE_BUFFER_BYTES) return [ok(`a socket may hold ${limit} bytes`)];
  const text = `a socket may hold only ${limit} bytes, which can slow fast downloads`;
  return [
    {
      level: 'warning',
      text,
      fix: 'if they are slow, ask for "sysctl -w net.core.rmem_max=4194304"',
    },
  ];
}
