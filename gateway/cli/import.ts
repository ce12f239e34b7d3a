import { networkInterfaces } from 'node:os';
import type { Command } from 'commander';
import { formatDiagnostic } from '../../config/diagnostic.js';
import { importStrongSwan } from '../../config/import/index.js';
import type { Dialect } from '../../config/import/model.js';
import { canonicalAddress, isAddress } from '../../ipsec/ip/address.js';
import { Failure } from '../failure.js';

export function importCommand(
  file: string,
  { local, from }: { local?: string; from?: Dialect },
  command: Command,
): void {
  if (local !== undefined && !isAddress(local)) command.error('error: --local takes an address');
  const addresses = local === undefined ? hostAddresses() : [local];
  const { yaml, losses, warnings } = importStrongSwan(file, addresses.map(canonicalAddress), from);
  process.stdout.write(yaml);
  for (const warning of warnings) console.error(`warning: ${formatDiagnostic(warning)}`);
  if (losses.length > 0) throw new Failure(losses.map(formatDiagnostic).join('\n'));
}

function hostAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((list = []) => list.map((one) => one.address));
}
