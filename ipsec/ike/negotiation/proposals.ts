// Proposals, and the choice of one suite from two lists of them (RFC 7296 §2.7, §3.3).
import { CIPHERS, INTEGRITIES } from '../../algorithms.js';
import type { Cipher, Integrity } from '../../algorithms.js';
import { ProtocolId } from '../message/numbers.js';
import type { Proposal } from '../message/sa-payload.js';
import {
  findTransform,
  formatTransform,
  GROUPS,
  isAdditionalExchange,
  isSameTransform,
  NONE,
  PRFS,
  TransformType,
  typeName,
} from '../message/transforms.js';
import type { Group, Prf, Transform } from '../message/transforms.js';

/** A proposal with one transform of each type, all known to us. */
export interface Suite extends Proposal {
  readonly cipher?: Cipher;
  readonly integrity?: Integrity;
  readonly prf?: Prf;
  readonly group?: Group;
  /** In the order in which they run. */
  readonly additionalGroups: readonly Group[];
  readonly esn: boolean;
}

/** From canonical keywords, such as `aes256gcm16-prfsha384-x25519`. */
export function proposalOf(protocol: keyof typeof ProtocolId, keywords: string): Proposal {
  const transforms = keywords.split('-').map((keyword) => {
    const transform = findTransform(keyword);
    if (transform === undefined) throw new RangeError(`no algorithm is named ${keyword}`);
    return transform;
  });
  return { protocol: ProtocolId[protocol], transforms };
}

const AEADS = 'aes256gcm16-aes128gcm16-chacha20poly1305';
const CBC_WITH_HMAC = 'aes256-aes128-sha256-sha384-sha512';
const DEFAULT_PRFS = 'prfsha384-prfsha256-prfsha512';
const DEFAULT_GROUPS = 'x25519-ecp256-ecp384-ecp521-modp2048';

export const DEFAULT_IKE_PROPOSALS = [AEADS, CBC_WITH_HMAC].map((ciphers) =>
  proposalOf('ike', `${ciphers}-${DEFAULT_PRFS}-${DEFAULT_GROUPS}`),
);

/** Each with PFS and then without: some peers misread a NONE among the groups. */
export const DEFAULT_ESP_PROPOSALS = [`${DEFAULT_GROUPS}-noesn`, 'noesn'].flatMap((rest) =>
  [AEADS, CBC_WITH_HMAC].map((ciphers) => proposalOf('esp', `${ciphers}-${rest}`)),
);

const PRINTED_FIRST: readonly number[] = [TransformType.Cipher, TransformType.Integrity];

/** In strongSwan's order. What only says "none" is left out, unless it is one of several. */
export function formatProposal(proposal: Proposal): string {
  const rank = ({ type }: Transform): number => (PRINTED_FIRST.includes(type) ? type - 10 : type);
  return proposal.transforms
    .filter(({ type, id }) => id !== NONE || choices(proposal, type).length > 1)
    .toSorted((a, b) => rank(a) - rank(b))
    .map(formatTransform)
    .join('-');
}

export function formatProposals(proposals: readonly Proposal[]): string {
  return [...new Set(proposals.map(formatProposal))].join(', ');
}

export function isKeyExchange({ type }: Transform): boolean {
  return type === TransformType.Group || isAdditionalExchange(type);
}

/** For IKE_AUTH, whose Child SA has no key exchange of its own (RFC 7296 §1.2). */
export function withoutKeyExchange<Each extends Proposal>(proposal: Each): Each {
  return { ...proposal, transforms: proposal.transforms.filter((each) => !isKeyExchange(each)) };
}

/** The groups of the first key exchange, best first. */
export function groupsOf(proposals: readonly Proposal[]): Group[] {
  const ids = proposals.flatMap((each) => choices(each, TransformType.Group)).map(({ id }) => id);
  return [...new Set(ids)].flatMap((id) => findGroup(id) ?? []);
}

function findGroup(id: number): Group | undefined {
  return GROUPS.find(({ transformId }) => transformId === id);
}

/**
 * The first of our proposals that fits one of theirs, and which of theirs it was. Within it, the
 * group of their KE payload goes first, which saves a round trip.
 */
export function choose<Offer extends Proposal>(
  ours: readonly Proposal[],
  theirs: readonly Offer[],
  guessedGroupId = NONE,
): { suite: Suite; offer: Offer } | undefined {
  for (const proposal of ours) {
    for (const offer of theirs) {
      const suite = match(proposal, offer, guessedGroupId);
      if (suite !== undefined) return { suite, offer };
    }
  }
  return undefined;
}

/** A server follows its clients' order, since some of them rekey only with their first proposal. */
export function chooserOf({ pool }: { readonly pool?: unknown }): typeof choose {
  return pool ? chooseInTheirOrder : choose;
}

const chooseInTheirOrder: typeof choose = (ours, theirs, guessedGroupId) => {
  for (const offer of theirs) {
    const choice = choose(ours, [offer], guessedGroupId);
    if (choice !== undefined) return choice;
  }
  return undefined;
};

/** A responder's answer as a suite, if it is one complete choice from what we offered. */
export function acceptAnswer(offered: readonly Proposal[], answer: Proposal): Suite | undefined {
  const types = new Set(answer.transforms.map(({ type }) => type));
  return types.size === answer.transforms.length ? choose(offered, [answer])?.suite : undefined;
}

/** Names what keeps the closest two proposals apart, such as "cipher and group". */
export function whatDiffers(ours: readonly Proposal[], theirs: readonly Proposal[]): string {
  const differences = ours.flatMap((proposal) =>
    theirs
      .filter(({ protocol }) => protocol === proposal.protocol)
      .map((offer) => typesOf(proposal, offer).filter((type) => !common(proposal, offer, type)[0])),
  );
  const closest = differences.toSorted((a, b) => a.length - b.length).at(0);
  if (closest === undefined) return 'protocol';
  return (
    [...new Set(closest.map(typeName))].join(' and ') || typeName(TransformType.FirstAdditional)
  );
}

function match(ours: Proposal, theirs: Proposal, guessedGroupId: number): Suite | undefined {
  if (ours.protocol !== theirs.protocol) return undefined;
  const picked: Transform[] = [];
  const additional: Transform[][] = [];
  for (const type of typesOf(ours, theirs)) {
    const fitting = common(ours, theirs, type);
    const guessed = fitting.find(({ id }) => type === TransformType.Group && id === guessedGroupId);
    if (fitting.length === 0) return undefined;
    if (isAdditionalExchange(type)) additional.push(fitting);
    else picked.push(guessed ?? fitting[0]);
  }
  const exchanges = pickDistinct(additional);
  if (exchanges === undefined) return undefined;
  // The answer has one transform of each type that was offered, and of no other.
  const transforms = [...picked, ...exchanges].filter(({ type }) =>
    theirs.transforms.some((each) => each.type === type),
  );
  return suiteOf({ protocol: ours.protocol, transforms });
}

/**
 * One of each list, since no method may serve two additional exchanges (RFC 9370 §2.2.1). A list
 * whose methods are all taken makes an earlier one choose again.
 */
function pickDistinct(lists: readonly (readonly Transform[])[]): Transform[] | undefined {
  const picked: Transform[] = [];
  const holderOf = ({ id }: Transform): number =>
    id === NONE ? -1 : picked.findIndex((other) => other.id === id);
  const pick = (index: number, asked: Set<number>): boolean => {
    asked.add(index);
    const choice =
      lists[index].find((each) => holderOf(each) < 0) ??
      lists[index].find((each) => !asked.has(holderOf(each)) && pick(holderOf(each), asked));
    if (choice) picked[index] = choice;
    return choice !== undefined;
  };
  return lists.every((_, index) => pick(index, new Set())) ? picked : undefined;
}

function typesOf(a: Proposal, b: Proposal): number[] {
  return [...new Set([...a.transforms, ...b.transforms].map(({ type }) => type))].sort(
    (x, y) => x - y,
  );
}

function choices({ transforms }: Proposal, type: number): Transform[] {
  const listed = transforms.filter((transform) => transform.type === type);
  return listed.length > 0 ? listed : [{ type, id: NONE }];
}

/** A type that we do not know makes its proposal unacceptable (RFC 7296 §3.3.6). */
function common(ours: Proposal, theirs: Proposal, type: number): Transform[] {
  if (type < TransformType.Cipher || type > TransformType.LastAdditional) return [];
  const offered = choices(theirs, type);
  return choices(ours, type).filter((own) => offered.some((other) => isSameTransform(own, other)));
}

function suiteOf(proposal: Proposal): Suite {
  const keywords = new Set(proposal.transforms.map(formatTransform));
  const isChosen = ({ keyword }: { keyword: string }): boolean => keywords.has(keyword);
  return {
    protocol: proposal.protocol,
    transforms: proposal.transforms,
    cipher: CIPHERS.find(isChosen),
    integrity: INTEGRITIES.find(isChosen),
    prf: PRFS.find(isChosen),
    group: GROUPS.find(isChosen),
    additionalGroups: proposal.transforms
      .filter(({ type }) => isAdditionalExchange(type))
      .flatMap(({ id }) => findGroup(id) ?? []),
    esn: keywords.has('esn'),
  };
}
