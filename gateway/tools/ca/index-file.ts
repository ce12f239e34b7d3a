// `ca.json`, the record of all that a CA has issued. It is a stored format.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { decodeText } from '../../../config/yaml/text-file.js';
import { codeOf, Failure } from '../../failure.js';
import { PUBLIC, writeWhole } from '../files.js';

export const INDEX_FILE = 'ca.json';
export const INDEX_VERSION = 1;

export type KeyKind = 'rsa2048' | 'rsa3072' | 'rsa4096' | 'p256' | 'p384';

const ENTRY = z.strictObject({
  name: z.string(),
  role: z.enum(['gateway', 'user']),
  alt_names: z.array(z.string()),
  serial: z.string().regex(/^([\da-f]{2})+$/),
  expires: z.iso.datetime(),
  revoked: z.iso.datetime().nullable(),
});

const INDEX = z.strictObject({
  version: z.literal(INDEX_VERSION),
  crl_url: z.string().optional(),
  crl_number: z.int().nonnegative(),
  certificates: z.array(ENTRY),
});

export type Entry = z.infer<typeof ENTRY>;
export type Index = z.infer<typeof INDEX>;

export function readIndex(folder: string): Index {
  const path = join(folder, INDEX_FILE);
  const damaged = new Failure(`${path} is damaged; restore it from a backup`);
  let content: { version?: unknown } | null;
  try {
    content = JSON.parse(decodeText(readFileSync(path))) as typeof content;
  } catch (error) {
    if (error instanceof SyntaxError) throw damaged;
    if (codeOf(error) !== 'ENOENT') throw new Failure(`${path} cannot be read (${codeOf(error)})`);
    throw new Failure(
      `there is no CA in ${folder}; name its folder with --ca, or run "espgate cert init"`,
    );
  }
  if (typeof content?.version === 'number' && content.version > INDEX_VERSION) {
    throw new Failure(
      `${path} has version ${content.version}, and this espgate reads only version ${INDEX_VERSION}; upgrade espgate`,
    );
  }
  const { data } = INDEX.safeParse(content);
  if (!data) throw damaged;
  return data;
}

export function writeIndex(folder: string, index: Index): void {
  writeWhole(join(folder, INDEX_FILE), `${JSON.stringify(index, null, 2)}\n`, PUBLIC);
}
