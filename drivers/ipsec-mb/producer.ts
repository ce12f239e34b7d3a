// Intel's multi-buffer library: the CPU's vector crypto instructions, on whole batches.
import type { AlgorithmName } from '../../ocf/algorithms.js';
import type { Framework } from '../../ocf/framework.js';
import type { ProducerId } from '../../ocf/registry.js';
import { BatchProducer } from '../batch/producer.js';

const ALGORITHMS: readonly AlgorithmName[] = [
  ...(['aes-gcm', 'chacha20-poly1305', 'aes-cbc', 'null'] as const),
  ...(['hmac-sha1', 'hmac-sha256', 'hmac-sha384', 'hmac-sha512'] as const),
];

export function attachIpsecMb(framework: Framework): ProducerId {
  const id = framework.addProducer(newProducer(framework));
  framework.register(id, ALGORITHMS);
  return id;
}

function newProducer(framework: Framework): BatchProducer {
  if (process.arch !== 'x64') throw new Error('the library is for x86-64 only');
  try {
    return new BatchProducer('ipsec-mb', framework);
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw cause;
    throw new Error(
      'espgate was built without intel-ipsec-mb.h of version 1.0 or later; on Debian 12 or later, install libipsec-mb-dev and build again',
      { cause },
    );
  }
}
