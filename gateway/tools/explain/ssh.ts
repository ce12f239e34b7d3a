// Whether a configuration would cut the SSH connection of whoever applies it.
import { readFileSync } from 'node:fs';
import type { Config } from '../../../config/model.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { TunnelNeeds } from '../../tunnels/needs.js';
import { findPolicyMatch } from './policy-match.js';
import { checkQuestion, endsOf } from './question.js';
import type { Question } from './question.js';

const VARIABLE = 'SSH_CONNECTION';
/** Enough for `sudo -i`, a shell or two, and npx. */
const MAX_ANCESTORS = 12;

/** The packets that this host sends to the client, if this process runs under SSH. */
export function findSshConnection(): Question | undefined {
  const value = process.env[VARIABLE] ?? (process.env.SUDO_USER && fromAncestors());
  const [client, clientPort, server, serverPort] = (value ?? '')
    .trim()
    .split(/\s+/)
    .map(plainAddress);
  try {
    return checkQuestion({
      ...{ source: server, sourcePort: Number(serverPort), protocol: Protocol.Tcp },
      ...{ destination: client, destinationPort: Number(clientPort) },
    });
  } catch {
    return undefined;
  }
}

export function sshWarnings(
  config: Config,
  needs: readonly TunnelNeeds[],
  ssh: Question,
): string[] {
  const facts = { addresses: [], nameServers: [] };
  const match = findPolicyMatch(config, needs, facts, { ...endsOf(ssh), isOwn: true });
  if (match === undefined || match.action === 'bypass') return [];
  const connection = `this SSH connection from ${ssh.destination}`;
  const bypass = `{ action: bypass, local: "${ssh.source}[tcp/${ssh.sourcePort}]" }`;
  const problem =
    match.action === 'discard'
      ? `${match.by} would cut ${connection}`
      : `the tunnel ${match.by} would cut ${connection}, unless that already comes through it`;
  return [`${problem}; to keep it, put this first under "policies": ${bypass}`];
}

/** sudo clears the environment, so the one variable is sought in the processes that led to us. */
function fromAncestors(): string | undefined {
  try {
    for (let pid = process.ppid, depth = 0; pid > 0 && depth < MAX_ANCESTORS; depth++) {
      const variables = readFileSync(`/proc/${pid}/environ`, 'latin1').split('\0');
      const found = variables.find((variable) => variable.startsWith(`${VARIABLE}=`));
      if (found) return found.slice(VARIABLE.length + 1);
      pid = Number(/^PPid:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1]);
    }
  } catch {
    // Only root may look at another user's process.
  }
  return undefined;
}

/** Without a zone, and IPv4 as itself where a socket for both families took it. */
function plainAddress(word: string): string {
  return word.replace(/%.*/, '').replace(/^::ffff:(?=\d+\.)/i, '');
}
