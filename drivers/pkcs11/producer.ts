// Private keys that stay on a PKCS#11 token, and the token's random numbers.
// Its library blocks, so all calls into it are made on one thread of their own.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Framework } from '../../ocf/framework.js';
import { isOnToken } from '../../ocf/keys/queue.js';
import type { ProducerId } from '../../ocf/registry.js';
import { KeyThreads } from '../key-threads.js';

/** One at work and one at hand. */
const DEPTH = 2;

export interface TokenSettings {
  /** The token's shared library. */
  readonly module: string;
  /** For keys whose URI has none. */
  readonly pin?: string;
}

export interface Pkcs11Options {
  readonly pkcs11?: TokenSettings;
}

export function attachPkcs11(framework: Framework, { pkcs11 }: Pkcs11Options): ProducerId {
  if (!pkcs11) throw new Error("crypto.pkcs11.module does not name a token's library");
  if (pkcs11.module.includes('/') && !existsSync(pkcs11.module)) {
    throw new Error(`${pkcs11.module} does not exist`);
  }
  checkInstalled();
  const id = framework.addProducer({
    name: 'pkcs11',
    hardware: true,
    newSession: () => undefined,
    freeSession: () => {},
    process: () => {},
  });
  const script = new URL('./thread.js', import.meta.url);
  const threads = new KeyThreads(framework, { script, workerData: pkcs11, maxThreads: 1 });
  framework.kregister(id, ['sign', 'rsa-private', 'random'], {
    depth: DEPTH,
    accepts: (operation) => operation.kind === 'random' || isOnToken(operation),
    process: (request) => threads.process(request),
    withdrawn: () => threads.stop(),
  });
  return id;
}

/** Without loading it, which is left to the token's thread. */
function checkInstalled(): void {
  try {
    createRequire(import.meta.url).resolve('pkcs11js/build/Release/pkcs11.node');
  } catch {
    throw new Error('the package pkcs11js is not installed and compiled: npm install pkcs11js');
  }
}
