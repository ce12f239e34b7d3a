// Public-key work. It needs no session: each operation carries all that it takes.

export const GROUP_NAMES = [
  'modp1024',
  'modp1536',
  'modp2048',
  'modp3072',
  'modp4096',
  'modp6144',
  'modp8192',
  'modp2048s256',
  'ecp256',
  'ecp384',
  'ecp521',
  'ecp224bp',
  'ecp256bp',
  'ecp384bp',
  'ecp512bp',
  'x25519',
  'x448',
  'mlkem768',
  'mlkem1024',
] as const;
export type GroupName = (typeof GROUP_NAMES)[number];

export const HASH_NAMES = ['sha1', 'sha256', 'sha384', 'sha512'] as const;
export type HashName = (typeof HASH_NAMES)[number];

/** `ecdsa` and `dsa` signatures are DER. `ecdsa-raw` is r and then s, each of fixed size. */
export type SignatureScheme =
  | { readonly algorithm: 'rsa-pkcs1' | 'ecdsa' | 'ecdsa-raw' | 'dsa'; readonly hash: HashName }
  | { readonly algorithm: 'rsa-pss'; readonly hash: HashName; readonly saltBytes: number }
  | { readonly algorithm: 'ed25519'; readonly hash?: undefined };

/** PKCS#1 v1.5 decryption is left out: its failures give the plaintext away (RFC 8017 §7.2.2). */
export type RsaPadding = 'none' | 'pkcs1' | `oaep-${HashName}`;

/** PKCS#8 in DER, or the PKCS#11 URI (RFC 7512) of a key that stays on its token. */
export type PrivateKey = { readonly pkcs8: Uint8Array } | { readonly uri: string };

/**
 * Diffie-Hellman and KEMs share one shape: one side starts, the other answers, the first finishes.
 * Values have the fixed sizes of IKEv2; a point is x and then y. A bad `peerValue` gets `EINVAL`.
 */
export interface KeyOperations {
  'exchange-start': {
    input: { group: GroupName };
    output: { publicValue: Uint8Array; secret: Uint8Array };
  };
  'exchange-answer': {
    input: { group: GroupName; peerValue: Uint8Array };
    output: { publicValue: Uint8Array; shared: Uint8Array };
  };
  'exchange-finish': {
    input: { group: GroupName; secret: Uint8Array; peerValue: Uint8Array };
    output: { shared: Uint8Array };
  };
  sign: {
    input: { key: PrivateKey; scheme: SignatureScheme; data: Uint8Array };
    output: { signature: Uint8Array };
  };
  verify: {
    /** `publicKey` is a SubjectPublicKeyInfo in DER. */
    input: {
      publicKey: Uint8Array;
      scheme: SignatureScheme;
      data: Uint8Array;
      signature: Uint8Array;
    };
    output: { isValid: boolean };
  };
  /** Numbers are big-endian. `value` is as long as the modulus: odd, of 512 to 8,192 bits. */
  'mod-exp': {
    input: { base: Uint8Array; exponent: Uint8Array; modulus: Uint8Array };
    output: { value: Uint8Array };
  };
  /** The same modulo p·q, where the exponent is `dp` mod p−1 and `dq` mod q−1 (RFC 8017 §5.1.2). */
  'mod-exp-crt': {
    input: Record<'base' | 'p' | 'q' | 'dp' | 'dq' | 'qInverse', Uint8Array>;
    output: { value: Uint8Array };
  };
  /** With `pkcs1` it signs `data` as it stands, such as a DigestInfo. With `oaep` it decrypts. */
  'rsa-private': {
    input: { key: PrivateKey; padding: RsaPadding; data: Uint8Array };
    output: { data: Uint8Array };
  };
  /** With `pkcs1` it recovers what was signed. With `oaep` it encrypts. */
  'rsa-public': {
    input: { publicKey: Uint8Array; padding: RsaPadding; data: Uint8Array };
    output: { data: Uint8Array };
  };
  random: {
    input: { length: number };
    output: { bytes: Uint8Array };
  };
}

export const KEY_KINDS: readonly KeyKind[] = [
  'exchange-start',
  'exchange-answer',
  'exchange-finish',
  'sign',
  'verify',
  'mod-exp',
  'mod-exp-crt',
  'rsa-private',
  'rsa-public',
  'random',
];

/** The most bytes that an operation may carry in all, or ask for. */
export const MAX_KEY_OPERATION_BYTES = 262_140;

export type KeyKind = keyof KeyOperations;

export type KeyOperation<Kind extends KeyKind = KeyKind> = {
  [Each in Kind]: Readonly<{ kind: Each } & KeyOperations[Each]['input']>;
}[Kind];

export type KeyResult<Kind extends KeyKind = KeyKind> = KeyOperations[Kind]['output'];

/** `EINVAL`: the input is unacceptable. `ENOBUFS`: the queue is full. `EIO`: no producer did it. */
export type KeyOutcome<Kind extends KeyKind = KeyKind> =
  | { readonly status: 'ok'; readonly result: KeyResult<Kind> }
  | { readonly status: 'EINVAL' | 'ENOBUFS' | 'EIO'; readonly message: string };

export interface KeyDispatcher {
  /** Queues a copy of the operation. The callback runs once, and never before this returns. */
  kdispatch<Kind extends KeyKind>(
    operation: KeyOperation<Kind> & { kind: Kind },
    callback: (outcome: KeyOutcome<Kind>) => void,
  ): void;
}

/** An operation while it is with a producer. Its bytes are wiped after `kdone`. */
export interface KeyRequest {
  readonly operation: KeyOperation;
}

/** `EAGAIN` hands the request back, to be offered again to the producers that are then present. */
export type KeyAnswer = KeyOutcome | { readonly status: 'EAGAIN'; readonly message: string };

/** The public-key side of a driver, which it gives to `kregister`. */
export interface KeyProducer {
  /** How many requests it holds at once. The rest wait for whichever producer has room first. */
  readonly depth: number;

  /** Whether it can do this operation, which is of a kind that it registered. */
  accepts(operation: KeyOperation): boolean;

  /** Answers with one `Framework.kdone`, now or later. If this throws, the request gets `EIO`. */
  process(request: KeyRequest): void;

  /** Says that its last kind is unregistered. It still answers the requests it holds. */
  withdrawn?(): void;
}
