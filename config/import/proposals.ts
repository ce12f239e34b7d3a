// Lists of proposals, with strongSwan's defaults, less the algorithms that espgate lacks.
import { Refusal, Report } from '../diagnostic.js';
import { ProposalReader } from '../tunnel/proposal.js';
import { parseKeywords } from '../values/keywords.js';
import type { Options } from './options.js';

type Protocol = 'ike' | 'esp' | 'ah';

/** Tells the role of a keyword that we do not know: further exchange, group, PRF, MAC, cipher. */
const ROLES =
  /^(?:ke\d_|(modp|ecp|curve|x\d|mlkem|ntru|newhope)|prf|(sha|md5|[a-z]+[xc](?:cbc|mac))|(aes|camellia|blowfish|serpent|twofish|cast|3?des|null|chacha))/;

const GROUPS =
  'ecp256-ecp384-ecp521-ecp256bp-ecp384bp-ecp512bp-x25519-x448-modp3072-modp4096-modp6144-modp8192-modp2048';
const MACS = 'sha256-sha384-sha512-aesxcbc';
const PRFS = 'prfsha256-prfsha384-prfsha512-prfaesxcbc';

function aes(...modes: string[]): string {
  return modes.flatMap((mode) => [128, 192, 256].map((bits) => `aes${bits}${mode}`)).join('-');
}

/** strongSwan's defaults (proposal.c), less what is weak or what we lack. */
const DEFAULTS: Record<Protocol, readonly string[]> = {
  ike: [
    `${aes('', 'ctr')}-${MACS}-${PRFS}-${GROUPS}`,
    `${aes('gcm16', 'ccm16')}-chacha20poly1305-${aes('gcm12', 'gcm8', 'ccm12', 'ccm8')}-${PRFS}-${GROUPS}`,
  ],
  esp: [`${aes('gcm16')}-${GROUPS}-none`, `${aes('')}-${MACS}-${GROUPS}-none`],
  ah: [`${MACS}-${GROUPS}-none`],
};
const LEFT_OUT: Record<Protocol, string> = {
  ike: 'the weak sha1 and 3des, and camellia and aescmac',
  esp: 'the weak sha1',
  ah: 'the weak sha1',
};

/** Absent if the key is. `thenDefaults` is how ipsec.conf reads a list without `!`. */
export function readProposals(
  options: Options,
  key: string,
  protocol: Protocol,
  thenDefaults = false,
): string[] | undefined {
  const typed = options.list(key).map((proposal) => proposal.toLowerCase());
  if (typed.length === 0) return undefined;
  if (thenDefaults && !typed.some((proposal) => proposal.endsWith('!'))) typed.push('default');
  const kept = typed
    .map((proposal) => proposal.replace('!', '').trim())
    .flatMap((proposal) =>
      proposal === 'default'
        ? defaultProposals(options, protocol)
        : (reduce(proposal, protocol, options, key) ?? []),
    );
  if (kept.length > 0) return [...new Set(kept)];
  return options.refuse(key, 'no proposal is left', 'agree on other algorithms with the peer');
}

/** Ours come first, as they are the fastest and suit most peers. */
export function defaultProposals({ findings, place }: Options, protocol: Protocol): string[] {
  const problem = `strongSwan's default proposals for ${protocol.toUpperCase()} are carried over without ${LEFT_OUT[protocol]}`;
  findings.warn({ file: place.file }, problem, `if a peer needs sha1, name it under ${protocol}`);
  return ['default', ...DEFAULTS[protocol]];
}

/** Only an alternative may go: without its one group, say, a proposal would lose PFS. */
function reduce(
  proposal: string,
  protocol: Protocol,
  options: Options,
  key: string,
): string | undefined {
  const words = proposal.split('-');
  const known = words.filter((word) => !(parseKeywords(word) instanceof Refusal));
  const unknown = words.filter((word) => parseKeywords(word) instanceof Refusal);
  const roles = new Set(known.filter((word) => !word.endsWith('none')).map(roleOf));
  const usable = unknown.every((word) => roleOf(word) && roles.has(roleOf(word)));
  for (const word of unknown) {
    const name = roleOf(word) && /^\w{1,24}$/.test(word) ? word : 'an algorithm';
    const problem = `${name} is not supported, so ${usable ? 'it' : 'its proposal'} is not offered`;
    options.lose(key, problem, 'check that the peer accepts what is left');
  }
  const keywords = parseKeywords(known.join('-'));
  if (!usable || keywords instanceof Refusal) return undefined;
  const report = new Report();
  new ProposalReader(report).read(protocol, [keywords], options.placeOf(key));
  for (const { problem, fix } of report.warnings) options.warn(key, problem, fix);
  for (const { problem, fix } of report.mistakes) options.lose(key, problem, fix);
  return report.mistakes.length === 0 ? known.join('-') : undefined;
}

function roleOf(word: string): string | undefined {
  const [prefix, group, integrity, cipher] = ROLES.exec(word) ?? [];
  return group ? 'group' : integrity ? 'integrity' : cipher ? 'cipher' : prefix;
}
