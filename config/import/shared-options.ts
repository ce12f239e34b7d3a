// Settings that both formats have, under keys of their own.
import { isAddress } from '../../ipsec/ip/address.js';
import type { Ends, ImportedAuth, ImportedChild, ImportedPolicy, Keys } from './model.js';
import type { Options } from './options.js';
import { isAnyIdentity } from './shared-keys.js';

type Method = ImportedAuth['method'];

const MIN_REPLAY_WINDOW = 32;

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
  const name = text.startsWith('eap') ? 'EAP' : text.startsWith('xauth') ? 'XAuth' : 'this method';
  return options.refuse(key, `${name} is not supported`, 'use a pre-shared key or certificates');
}

/** Whatever comes back after a refusal is not used. */
export function commonMethod(connection: Options, local?: Method, remote?: Method): Method {
  if (local && remote && local !== remote) {
    const problem = 'one end uses a pre-shared key and the other a certificate';
    connection.findings.refuse(connection.place, problem, 'use the same method at both');
  }
  return local ?? 'psk';
}

/** Absent if it stands for any. A leading `%` only keeps ipsec.conf from sending it. */
export function readIdentity(options: Options, key: string): string | undefined {
  const text = options.text(key);
  if (text === undefined || isAnyIdentity(text)) return undefined;
  if (!text.includes('*')) return text.replace(/^%/, '');
  return options.refuse(key, 'identities have no wildcards', 'add a connection for each peer');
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
  const named = proposals ?? ['aes128-aes256-sha256', 'default'];
  return named.map((one) => one.replace(/(?<=^|-)sha(2_)?256(?=-|$)/, 'sha256_96'));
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
    const problem = 'a discard wins over tunnels here, and lost to them in strongSwan';
    if (action === 'discard') findings.warn(place, problem, 'remove it if it covers a tunnel');
    return [{ place, keys: { action, local, remote } }];
  }
  return [];
}
