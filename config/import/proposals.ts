// Lists of proposals, less the algorithms that espgate lacks.
import { Refusal, Report } from '../diagnostic.js';
import { ProposalReader } from '../tunnel/proposal.js';
import { parseKeywords } from '../values/keywords.js';
import type { Options } from './options.js';

type Protocol = 'ike' | 'esp' | 'ah';

/** Tells the role of a keyword that we do not know: further exchange, group, PRF, MAC, cipher. */
const ROLES =
  /^(?:ke\d_|(modp|ecp|curve|x\d|mlkem|ntru|newhope)|prf|(sha|md5|[a-z]+[xc](?:cbc|mac))|(aes|camellia|blowfish|serpent|twofish|cast|3?des|null|chacha))/;

/** Absent means our defaults. `thenDefaults` is how ipsec.conf reads a list without `!`. */
export function readProposals(
  options: Options,
  key: string,
  protocol: Protocol,
  thenDefaults = false,
): string[] | undefined {
  const typed = options.list(key).map((proposal) => proposal.toLowerCase());
  if (typed.length === 0) return undefined;
  const strict = !thenDefaults || typed.some((proposal) => proposal.endsWith('!'));
  const kept = typed
    .map((proposal) => proposal.replace('!', '').trim())
    .flatMap((proposal) => reduce(proposal, protocol, options, key) ?? []);
  if (!strict) kept.push('default');
  if (kept.length > 0) return [...new Set(kept)];
  return options.refuse(key, 'no proposal is left', 'agree on other algorithms with the peer');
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
