// Compiles C under AddressSanitizer and UBSan, either of which then ends the program at a fault.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { libcryptoFlags, nodeHeaders } from '../../../scripts/build-native.js';

export const ROOT = join(import.meta.dirname, '../../..');
export const SANITIZER_FLAGS = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
/** Without the search for leaks, which needs ptrace and would blame any program that is started. */
export const SANITIZER_ENV = { ASAN_OPTIONS: 'detect_leaks=0' };

/** NAME.c, and whatever C is in the folder NAME. */
function sourcesOf(name) {
  const folder = join(ROOT, 'test/fuzz/targets', name);
  const parts = existsSync(folder) ? readdirSync(folder).filter((file) => file.endsWith('.c')) : [];
  return [`${folder}.c`, ...parts.map((file) => join(folder, file))];
}

/** The target includes the sources that it tests. It never reaches their calls to Node-API. */
export function compileTarget(name, compiler, extras, output) {
  const args = [
    ['-std=gnu2x', '-g', '-O1', '-Werror', '-D_GNU_SOURCE', ...SANITIZER_FLAGS],
    ['-no-pie', '-Wl,--unresolved-symbols=ignore-all', '-isystem', nodeHeaders()],
    [
      '-Igateway/dataplane/native',
      '-Idrivers/native',
      ...sourcesOf(name),
      ...extras,
      ...libcryptoFlags(),
    ],
  ];
  execFileSync(compiler, [...args.flat(), '-o', output], { cwd: ROOT, stdio: 'inherit' });
}
