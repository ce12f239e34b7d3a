// The paper's figures 2 and 3.
import { generateKeyPairSync, sign, verify } from 'node:crypto';
import type { Framework } from '../../../ocf/framework.js';
import type { KeyOperation } from '../../../ocf/keys/operations.js';
import { measureRow } from './experiment.js';
import type { ResultTable } from './experiment.js';
import { frameworkWith } from './load.js';

const BITS = [1024, 2048, 3072, 4096];
const SCHEME = { algorithm: 'rsa-pkcs1', hash: 'sha256' } as const;

interface Work {
  readonly direct: () => unknown;
  readonly operation: KeyOperation;
}

function workFor(modulusLength: number): Record<'sign' | 'verify', Work> {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength });
  const data = new Uint8Array(36);
  const signature = sign(SCHEME.hash, data, privateKey);
  const key = { pkcs8: privateKey.export({ type: 'pkcs8', format: 'der' }) };
  const spki = publicKey.export({ type: 'spki', format: 'der' });
  return {
    sign: {
      direct: () => sign(SCHEME.hash, data, privateKey),
      operation: { kind: 'sign', key, scheme: SCHEME, data },
    },
    verify: {
      direct: () => verify(SCHEME.hash, data, publicKey, signature),
      operation: { kind: 'verify', publicKey: spki, scheme: SCHEME, data, signature },
    },
  };
}

function dispatch(framework: Framework, operation: KeyOperation): Promise<void> {
  return new Promise((resolve, reject) => {
    framework.kdispatch(operation, (outcome) => {
      if (outcome.status === 'ok') resolve();
      else reject(new Error(outcome.message));
    });
  });
}

async function perSecond(once: () => unknown, atOnce: number, seconds: number): Promise<number> {
  const together = (task: () => unknown): Promise<unknown> =>
    Promise.all(Array.from({ length: atOnce }, task));
  await together(once);
  const startMs = performance.now();
  let count = 0;
  await together(async () => {
    for (; performance.now() - startMs < seconds * 1000; count++) await once();
  });
  return (count * 1000) / (performance.now() - startMs);
}

export async function rsa(seconds: number): Promise<ResultTable[]> {
  const framework = frameworkWith('auto') as Framework;
  const works = BITS.map(workFor);
  const tables: ResultTable[] = [];
  for (const [kind, title] of [
    ['sign', 'Figure 2: RSA signatures made'],
    ['verify', 'Figure 3: RSA signatures verified'],
  ] as const) {
    const rows = [
      await measureRow('node:crypto', works, (work) => perSecond(work[kind].direct, 1, seconds)),
    ];
    for (const atOnce of [1, 32]) {
      const measure = (work: (typeof works)[number]): Promise<number> =>
        perSecond(() => dispatch(framework, work[kind].operation), atOnce, seconds);
      rows.push(await measureRow(`framework, ${atOnce} at once`, works, measure));
    }
    tables.push({
      name: `rsa-${kind}`,
      title,
      unit: 'per second',
      across: 'bits',
      columns: BITS,
      rows,
    });
  }
  return tables;
}
