// Builds the Node-API addons and the OpenSSL provider with the C compiler alone: no Python, make or
// downloaded headers.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';

const SHARED_FOLDER = 'drivers/native';
const ADDONS = {
  'packet-io': { folders: ['gateway/dataplane/native'] },
  privileges: { folders: ['gateway/ocf/service/native'] },
  crt: { folders: ['drivers/software/keys/native'] },
  x509: { folders: ['gateway/pki/native'] },
  openssl: { folders: ['drivers/openssl', 'drivers/batch'] },
  'ipsec-mb': {
    folders: ['drivers/ipsec-mb', 'drivers/batch'],
    optional: { header: 'intel-ipsec-mb.h', includedBy: 'drivers/ipsec-mb/session.h' },
  },
};
const PROVIDER_FOLDER = 'gateway/ocf/openssl-provider';
const COMPILER = process.env.CC ?? 'cc';
const FLAGS = [
  ...['-std=gnu11', '-O3', '-g', '-fPIC', '-shared', '-fvisibility=hidden'],
  ...['-Wall', '-Wextra', '-Wshadow'],
  // A newer compiler's new warning must not stop someone who only installs.
  ...(process.env.npm_lifecycle_event === 'prepare' ? [] : ['-Werror']),
  ...['-fstack-protector-strong', '-U_FORTIFY_SOURCE', '-D_FORTIFY_SOURCE=2', '-Wl,-z,relro'],
  // A symbol that this Node lacks then fails the load, instead of ending the process at first use.
  '-Wl,-z,now',
  ...['-D_GNU_SOURCE', '-DNAPI_VERSION=8'],
];

export function nodeHeaders() {
  const prefixes = [process.env.npm_config_nodedir, dirname(dirname(process.execPath)), '/usr'];
  const found = prefixes
    .filter(Boolean)
    .map((prefix) => join(prefix, 'include/node'))
    .find((folder) => existsSync(join(folder, 'node_api.h')));
  if (!found) throw new Error("Node's headers are missing. On Debian: apt-get install libnode-dev");
  return found;
}

function cFiles(folder) {
  return readdirSync(folder)
    .filter((name) => /\.[ch]$/.test(name))
    .map((name) => join(folder, name));
}

/** The path of a system header, if the compiler finds it. */
function findHeader(name) {
  const { stdout } = spawnSync(COMPILER, ['-M', '-include', name, '-xc', '/dev/null'], {
    encoding: 'utf8',
  });
  return stdout?.split(/\s+/).find((word) => word.endsWith(`/${name}`));
}

/** Only the header is tried, so that a mistake in our own sources still stops the build. */
function headerProblem(header, flags) {
  const args = [...FLAGS, '-isystem', nodeHeaders(), ...flags, '-fsyntax-only', '-include', header];
  const { status, stderr } = spawnSync(COMPILER, [...args, '-xc', '/dev/null'], {
    encoding: 'utf8',
  });
  if (status !== 0) return `does not compile: ${/error: (.*)/.exec(stderr)?.[1] ?? stderr}`;
}

/** By change time, since a package installs its files with their old modification times. */
function isFresh(output, inputs) {
  const built = statSync(output, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  return inputs.every((input) => statSync(input).ctimeMs < built);
}

/** Without the system's libcrypto, the provider takes OpenSSL from the program that loads it. */
export function libcryptoFlags() {
  const found = execFileSync(COMPILER, ['-print-file-name=libcrypto.so.3']);
  return isAbsolute(found.toString()) ? ['-l:libcrypto.so.3'] : [];
}

function compile(inputs, flags, output) {
  const sources = inputs.filter((input) => input.endsWith('.c'));
  // Renamed into place, because a running gateway may have the old file mapped.
  const args = [...FLAGS, '-isystem', nodeHeaders(), ...sources, ...flags, '-o', `${output}.new`];
  execFileSync(COMPILER, args, { stdio: 'inherit' });
  renameSync(`${output}.new`, output);
}

function buildOpensslProvider(root, outputFolder) {
  const inputs = cFiles(join(root, PROVIDER_FOLDER));
  const output = join(outputFolder, 'espgate.so');
  if (isFresh(output, [...inputs, import.meta.filename])) return;
  console.error(`Compiling ${PROVIDER_FOLDER}`);
  compile(inputs, libcryptoFlags(), output);
}

export function buildNative(root) {
  const outputFolder = join(root, 'prebuilds', `linux-${process.arch}`);
  mkdirSync(outputFolder, { recursive: true });
  for (const [name, { folders, optional }] of Object.entries(ADDONS)) {
    const paths = [...folders, SHARED_FOLDER].map((folder) => join(root, folder));
    const inputs = paths.flatMap(cFiles);
    const output = join(outputFolder, `${name}.node`);
    const flags = paths.flatMap((path) => ['-I', path]);
    const headers = optional ? [findHeader(optional.header)] : [];
    const isInstalled = !headers.includes(undefined);
    if (isInstalled && isFresh(output, [...inputs, ...headers, import.meta.filename])) continue;
    const problem =
      optional &&
      (isInstalled ? headerProblem(join(root, optional.includedBy), flags) : 'is not installed');
    if (problem) {
      console.error(`Leaving out the ${name} producer, since ${optional.header} ${problem}`);
      rmSync(output, { force: true });
      continue;
    }
    console.error(`Compiling ${folders[0]}`);
    compile(inputs, flags, output);
  }
  buildOpensslProvider(root, outputFolder);
}
