// `espgate cert`: a small CA.
import { Failure } from '../failure.js';
import { Authority, isNamed } from '../tools/ca/authority.js';
import type { NewAuthority, Request } from '../tools/ca/authority.js';
import type { Entry } from '../tools/ca/index-file.js';
import { answer, columns } from './output.js';

interface Options {
  readonly ca: string;
  readonly json?: boolean;
}

export async function init(options: Options & NewAuthority): Promise<void> {
  const authority = new Authority(options.ca);
  await authority.create(options);
  const { certificateFile: ca, crlFile: crl } = authority;
  const text = `Made a CA in ${options.ca}. Give tunnels ${ca} as ca, and ${crl} as crl.\nKeep ca.key secret, and the whole folder in a backup.`;
  answer(options, { ca, crl }, text);
}

export async function issue(
  name: string,
  options: Options & Pick<Request, 'key' | 'days' | 'renew'> & { san?: string[] },
): Promise<void> {
  const authority = new Authority(options.ca);
  const entry = await authority.issue({ ...options, name, altNames: options.san });
  const { certificate: cert, key } = authority.filesOf(entry);
  const text = `Issued ${cert}, good until ${entry.expires.slice(0, 10)}. Its key is ${key}.`;
  answer(options, { ...described(entry), cert, key }, text);
}

export async function revoke(name: string | undefined, options: Options): Promise<void> {
  const authority = new Authority(options.ca);
  const isChosen = (entry: Entry): boolean =>
    name !== undefined && (isNamed(entry, name) || entry.serial === name.toLowerCase());
  if (name !== undefined && !authority.entries.some(isChosen)) {
    throw new Failure(
      `no certificate has the name or serial number "${name}"; see "espgate cert list"`,
    );
  }
  const revoked = await authority.revoke(isChosen);
  const lines = [
    ...revoked.map((entry) => `Revoked "${entry.name}", serial ${entry.serial}.`),
    `Signed a new ${authority.crlFile}. Give it to each gateway, and run "espgate reload" there.`,
  ];
  answer(options, { revoked: revoked.map(described), crl: authority.crlFile }, lines.join('\n'));
}

export function list(options: Options): void {
  const certificates = new Authority(options.ca).entries.map(described);
  const rows = certificates.map(({ state, expires, serial, name }) => [
    state,
    expires.slice(0, 10),
    serial,
    name,
  ]);
  const text =
    rows.length > 0
      ? columns([['STATE', 'EXPIRES', 'SERIAL', 'NAME'], ...rows])
      : 'This CA has issued nothing.';
  answer(options, { certificates }, text);
}

function described(entry: Entry): Entry & { state: 'valid' | 'expired' | 'revoked' } {
  const isExpired = Date.parse(entry.expires) < Date.now();
  return { ...entry, state: entry.revoked ? 'revoked' : isExpired ? 'expired' : 'valid' };
}
