// What EAP is told about a tunnel, and what it asks of whoever runs it.
import type { Users } from './users.js';

export interface LoginCredentials {
  /** We are a server, on which users log in. */
  readonly logins?: LoginServer;
  /** We are a client, which logs in. */
  readonly login?: OwnLogin;
}

/** With neither `users` nor `radius`, it takes only certificates. */
export interface LoginServer {
  readonly users?: Users;
  /** The absolute path of the file that `users` came from, if any. */
  readonly usersFile?: string;
  readonly radius?: RadiusSettings;
}

export interface OwnLogin {
  readonly user: string;
  /** Without it we log in with our certificate, by EAP-TLS. */
  readonly ntHash?: Uint8Array;
  /** Whether `remote_id` was given. Only then do we send IDr. */
  readonly namesServer: boolean;
}

export interface RadiusSettings {
  /** An address or a host name. */
  readonly host: string;
  readonly port: number;
  readonly secret: Uint8Array;
  readonly nasId: string;
  readonly timeoutMs: number;
  readonly accounting?: { readonly port: number; readonly interimMs: number };
}

export interface EapAdapters {
  /** Gives nothing while too many are open. */
  openTls(role: 'server' | 'client', own: TlsIdentity): TlsEngine | undefined;
  /** Repeats the request until it is answered. `done` is called later. Returns a way to cancel. */
  askRadius(request: RadiusRequest, done: (failure?: string) => void): () => void;
}

export interface RadiusRequest {
  readonly host: string;
  readonly port: number;
  readonly timeoutMs: number;
  readonly bytes: Uint8Array;
  /** Nobody waits for it, so it may wait its turn. */
  readonly isAccounting: boolean;
  /** Gives nothing if the datagram is the answer, and otherwise what is wrong with it. */
  readonly take: (datagram: Buffer) => string | undefined;
}

export interface TlsIdentity {
  /** In DER, our own first. */
  readonly chain: readonly Uint8Array[];
  readonly pkcs8: Uint8Array;
}

/** One TLS connection, which never resumes a session and judges no certificate. */
export interface TlsEngine {
  /** Takes the peer's records, or data to send. `done` is called later, when it has had its say. */
  step(input: { records?: Uint8Array; data?: Uint8Array }, done: (step: TlsStep) => void): void;
  close(): void;
}

export interface TlsStep {
  /** For the peer. */
  readonly records: Buffer;
  /** From the peer. */
  readonly data: Buffer;
  readonly failure?: string;
  /** Present once the handshake is over. */
  readonly session?: TlsSession;
}

export interface TlsSession {
  readonly isTls13: boolean;
  /** The peer holds the key of the first. Nothing else is known of them. */
  readonly certificates: readonly Uint8Array[];
  /** RFC 5216 §2.3, RFC 9190 §2.3. It is wiped when the engine closes. */
  readonly msk: Buffer;
}
