// Logs, dumps and tables of keys: the input is the file.
import { ConfigError } from '#config/diagnostic.js';
import { readSaFiles } from '#config/sa-files/read.js';
import { fixture } from '../../gateway/tools/replay/support/traces.js';
import { scratchFile } from '../support/scratch.js';

export function seeds() {
  const [log, ...others] = [
    'charon.log',
    'setkey-D.txt',
    'fortigate.txt',
    'ikev2_decryption_table',
  ].map((name) => fixture(`key-sources/${name}`));
  const between = (first, last) => log.subarray(log.indexOf(first), log.indexOf(last));
  return [
    between('16[IKE] Sk_ai', 'Sk_pi'),
    between('16[CFG] selected proposal', '_i 5e'),
    ...others,
  ];
}

export async function fuzz(input) {
  // A configuration can name other files, and has a target of its own.
  if (/tunnels|include/.test(input.toString().replaceAll('\0', ''))) return;
  try {
    await readSaFiles([scratchFile('keys', input)], {}, true);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
  }
}
