// Settings that both formats have, under keys of their own.
import { isAddress } from '../../ipsec/ip/address.js';
import { parseId } from './identities.js';
import type { Ends, ImportedAuth, ImportedChild, ImportedPolicy, Keys } from './model.js';
import type { Options } from './options.js';

type Proof = ImportedAuth['method'];
export type Method = Proof | 'eap-mschapv2' | 'eap-tls';

const MIN_REPLAY_WINDOW = 32;
const PATTERNS = 'give one identity, or write it like *.example.com or "O=Example, CN=*"';

export function refuseIkev1(options: Options, key: string): undefined {
  return options.refuse(key, 'IKEv1 is not supported', 'switch this end and the peer to IKEv2');
}

export function readMethod(options: Options, key: string): Method | undefined {
  const text = options.text(key)?.toLowerCase() ?? 'pubkey';
  if (/^(psk|secret)$/.test(text)) return 'psk';
  if (/^(pubkey|rsa(sig)?|ecdsa(sig)?|ed25519)$/.test(text)) return 'certificate';
  if (/^(ike:)?(pubkey|rsa|ecdsa|ed25519|ed448)/.test(text)) {
    options.lose(key, 'limits on key sizes and signatures are not carried over', 'check the CA');
    return 'certificate';
  }
  if (text === 'eap' || text === 'eap-mschapv2') return 'eap-mschapv2';
  if (text === 'eap-tls') return text;
  if (text === 'eap-radius') {
    const fix = 'import it as eap-mschapv2, then put radius in place of users';
    return options.refuse(key, 'the RADIUS server is in strongswan.conf, which is not read', fix);
  }
  const name = text.startsWith('eap')
    ? 'this EAP method'
    : text.startsWith('xauth')
      ? 'XAuth'
      : 'this method';
  return options.refuse(
    key,
    `${name} is not supported`,
    'use a pre-shared key, certificates, eap-mschapv2 or eap-tls',
  );
}

/** Whatever comes back after a refusal is not used. */
export function commonMethod(connection: Options, local?: Proof, remote?: Proof): Proof {
  if (local && remote && local !== remote) {
    const problem = 'one end uses a pre-shared key and the other a certificate';
    connection.findings.refuse(connection.place, problem, 'use the same method at both');
  }
  return local ?? 'psk';
}

/** Absent if it stands for any. A leading `%` only keeps ipsec.conf from sending it. */
export function readIdentity(options: Options, key: string): string | undefined {
  const text = options.text(key);
  if (text === undefined) return undefined;
  const name = text.replace(/^%(?!any[46]?$)/i, '');
  const id = parseId(name);
  switch (id.kind) {
    case 'any':
      return undefined;
    case 'suffix':
      // Our own spelling has no prefix for the type.
      return name.slice(name.indexOf('*'));
    case 'regex':
      return options.refuse(key, 'an identity cannot be a regular expression', PATTERNS);
    case 'addresses':
      return options.refuse(key, 'an identity cannot be a range of addresses', PATTERNS);
    case 'unknown':
      return options.refuse(key, 'this kind of identity is not supported', PATTERNS);
    default:
      return name;
  }
}

export function readReplayWindow(options: Options): number | 'off' | undefined {
  if (options.text('replay_window') === '-1') return undefined;
  const packets = options.amount('replay_window');
  return packets === 0 ? 'off' : packets && Math.max(packets, MIN_REPLAY_WINDOW);
}

export function readTfcPadding(options: Options, key: string): string | undefined {
  const text = options.text(key)?.replace(/^%/, '');
  return text === '0' ? undefined : text;
}

/** Marks, or policies left to the operator, are how strongSwan feeds a VTI device. */
export function readMarkedDevice(options: Options, policiesKey: string): string | undefined {
  const marks = ['mark', 'mark_in', 'mark_out'].filter(
    (key) => !/^0(x0+)?(\/|$)/.test(options.text(key) ?? '0'),
  );
  const key = options.flag(policiesKey) === false ? policiesKey : marks.at(0);
  if (!key) return undefined;
  const problem = 'marks and policies of your own do not choose traffic here, but routes do';
  options.lose(key, problem, "route the traffic into the tunnel's interface");
  return `mark ${options.text(key)}`;
}

/** Truncating SHA-256 to 96 bits is a flag there, and an algorithm here. */
export function withTruncation(options: Options, proposals?: string[]): string[] | undefined {
  if (!options.flag('sha256_96')) return proposals;
  // Our own defaults would agree on the full length with a peer that cuts it short.
  const named = proposals?.filter((one) => one !== 'default');
  return named?.map((one) => one.replace(/(?<=^|-)sha(2_)?256(?=-|$)/, 'sha256_96'));
}

/** Whether a peer's new IKE SA replaces its old one. */
export function readUnique(options: Options, key: string): boolean | undefined {
  const word = options.choice(key, ['yes', 'replace', 'keep', 'no', 'never']);
  if (word === 'keep') {
    const problem = "a peer's new IKE SA replaces its old one, and is not refused";
    options.lose(key, problem, 'give each device an identity of its own');
  } else if (word === 'never') {
    const problem =
      "INITIAL_CONTACT is sent and obeyed, so peers that share an identity close one another's SAs";
    options.lose(key, problem, 'give each device an identity of its own');
  }
  return word && word !== 'no' && word !== 'never';
}

/** `start` alone decides here what follows the end of an SA. */
export function warnOfNoRestart(options: Options, key: string, start: unknown, ends: Ends): void {
  const restarts = /^(re)?start|trap|hold|route/i.test(options.text(key) ?? '');
  if (!restarts || start !== 'wait' || ends.remote === 'any') return;
  const problem = 'this end waits for the peer, also after it has lost an SA';
  options.warn(key, problem, 'to have it connect, set start to now or on-demand');
}

export function warnOfIkev1(options: Options, key: string): void {
  options.warn(key, 'only IKEv2 is accepted, and no longer IKEv1', 'check what the peer uses');
}

export function loseReauthentication(options: Options, key: string): void {
  const problem = 'peers are not authenticated again, only rekeyed';
  options.lose(key, problem, 'run espgate restart when it is due');
}

export function warnOfNoRekey(options: Options, key: string): void {
  options.warn(key, 'keys are renewed all the same', 'set rekey and lifetime to suit the peer');
}

/** strongSwan installs one only when told to trap its traffic. */
export function toPolicy(
  options: Options,
  child: ImportedChild,
  ends: Ends,
  action: string,
): ImportedPolicy[] {
  const own = (end = ''): string[] | undefined => (isAddress(end) ? [end] : undefined);
  const {
    start,
    local_subnets: local = own(ends.local),
    remote_subnets: remote = own(ends.remote),
  }: Keys = child.keys;
  const { findings, place } = options;
  if (start !== 'on-demand') {
    findings.lose(place, 'this policy is not installed at start', 'add it to policies if needed');
  } else if (!local || !remote) {
    findings.lose(
      place,
      "a policy cannot name an end's own address, which is not fixed",
      'give both subnets',
    );
  } else {
    return [{ place, keys: { action, local, remote }, priority: child.priority }];
  }
  return [];
}
