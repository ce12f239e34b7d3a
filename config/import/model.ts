// A connection of strongSwan or Libreswan, whichever format it came from.
import type { Place } from '../diagnostic.js';
import type { Password } from './logins.js';
import type { SharedKey } from './key-ring.js';
import type { PpkSecret } from './ppks.js';

/** Keys and values of our own configuration. */
export type Keys = Record<string, unknown>;

export type Dialect = 'strongswan' | 'libreswan';

export interface Ends {
  /** An address, or absent if routing chooses it. */
  readonly local?: string;
  /** An address, a host name or `any`. */
  readonly remote: string;
}

export interface ImportedEap {
  readonly role: 'client' | 'server';
  /** Otherwise it is MSCHAPv2. */
  readonly isTls: boolean;
  /** The client's EAP identity as it is typed, which may stand for any. */
  readonly id?: string;
}

export interface ImportedAuth {
  /** With EAP, how the server proves itself. */
  readonly method: 'psk' | 'certificate';
  readonly eap?: ImportedEap;
  readonly localId?: string;
  /** Absent if any is accepted. */
  readonly remoteId?: string;
  readonly certificates: readonly string[];
  readonly peerCertificates: readonly string[];
  /** The only CAs that may vouch for the peer, by file. */
  readonly caFiles: readonly string[];
  /** The same by name, or `%same` for the issuer of our own certificate. */
  readonly caName?: string;
  /** An identity that its end's certificate lacks stands for that certificate's subject. */
  readonly fallsBackToSubject?: boolean;
}

export interface PpkRequest {
  /** As typed, in order of preference. Empty if the connection names none. */
  readonly ids: readonly string[];
  readonly isRequired: boolean;
}

/** Seconds, bytes and packets. Zero or absent is no limit. */
export type Limits = Partial<Record<'ike' | 'child' | 'bytes' | 'packets', number>>;

export interface ImportedChild {
  readonly name: string;
  readonly place: Place;
  readonly keys: Keys;
  readonly rekey: Limits;
  readonly lifetime: Limits;
  /** Present if routes, and not the selectors, choose its traffic. Equal for one device. */
  readonly device?: string;
  readonly tfcPadding?: string;
  /** Replaces the one that its selectors give it. The lowest wins. */
  readonly priority?: number;
}

export interface ImportedConnection extends Ends {
  readonly name: string;
  readonly place: Place;
  readonly authentication: ImportedAuth;
  /** Absent if the connection never uses a PPK. */
  readonly ppk?: PpkRequest;
  /** `pool` and `dns`, or `virtual_ip`. */
  readonly access?: Keys;
  readonly proposals?: readonly string[];
  readonly forcesUdp?: boolean;
  readonly isUnique?: boolean;
  readonly isChildless?: boolean;
  readonly livenessSeconds?: number;
  readonly rekey: Limits;
  readonly lifetime: Limits;
  readonly children: ImportedChild[];
}

export interface ImportedPolicy {
  readonly place: Place;
  readonly keys: Keys;
  readonly priority?: number;
}

export interface KeyFile {
  readonly file: string;
  readonly passphrase?: Buffer;
}

/** Absolute paths. A certificate from a PKCS#12 file has its PEM in place of one. */
export interface PkiFiles {
  /** Those that are loaded without being named. */
  readonly certificates: readonly string[];
  readonly authorities: readonly string[];
  readonly crls: readonly string[];
  readonly privateKeys: readonly KeyFile[];
  readonly pkcs12: readonly KeyFile[];
}

export interface Setup {
  readonly dialect: Dialect;
  readonly connections: readonly ImportedConnection[];
  readonly policies: readonly ImportedPolicy[];
  readonly sharedKeys: readonly SharedKey[];
  readonly ppks: readonly PpkSecret[];
  readonly passwords: readonly Password[];
  readonly pki: PkiFiles;
}
