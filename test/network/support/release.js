import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

/** The argument list that runs the command line of the package in `folder`, by default ours. */
export function programOf(folder = ROOT) {
  const { bin } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  return [process.execPath, join(folder, bin.espgate)];
}

/** The same for the last release. The first call on a machine builds it. */
export function releasedProgram() {
  return programOf(execFileSync(join(ROOT, 'scripts/release.sh'), { encoding: 'utf8' }).trim());
}

/** The release's `ipsec-mb` producer does not encrypt if built against version 1.5 or later. */
export const SAFE_FOR_RELEASE = { crypto: { drivers: ['openssl', 'software'] } };
