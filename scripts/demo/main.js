// `npm run demo`: runs the steps in a lab of its own, and removes the lab however they end.
import { execFileSync } from 'node:child_process';
import { accessSync, constants as files } from 'node:fs';
import { constants } from 'node:os';
import { createLab } from '../../test/network/support/index.js';
import { runSteps } from './steps.js';
import { runWithoutPrivileges } from './userspace.js';

/** Resolves to the exit status that a shell expects. npm repeats a Ctrl-C, so the handlers stay. */
const interrupted = new Promise((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () => resolve(128 + constants.signals[signal]));
  }
});

function fail(message) {
  console.error(`The demo failed. ${message}`);
  return 1;
}

/** Gives none, and says why, where the host does not allow one. */
async function tryLab() {
  try {
    accessSync('/dev/net/tun', files.R_OK | files.W_OK);
    const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
    for (const tool of ['ip', 'nft', 'ping']) execFileSync(tool, ['-V'], { env, stdio: 'ignore' });
    return await createLab();
  } catch ({ message }) {
    console.log(`\nNo network can be built here: ${message.trim().split('\n').at(-1)}`);
    console.log('So this is "stack: userspace", which needs no privileges.');
    return undefined;
  }
}

async function main() {
  const lab = await tryLab();
  const steps = lab ? runSteps(lab) : runWithoutPrivileges();
  const status = await Promise.race([steps, interrupted]).catch(({ message }) => fail(message));
  await lab?.close();
  if (lab) console.log('\nThe namespaces, processes and keys are gone again.');
  return status ?? 0;
}

process.exit(await main());
