// Node's TLS, on bytes that EAP carries in place of a socket.
import { constants, createPrivateKey, X509Certificate } from 'node:crypto';
import { Duplex } from 'node:stream';
import { connect, createServer } from 'node:tls';
import type { DetailedPeerCertificate, SecureContextOptions, TLSSocket } from 'node:tls';
import { EapType, MSK_BYTES } from '../../ipsec/eap/packet.js';
import type { TlsEngine, TlsIdentity, TlsSession, TlsStep } from '../../ipsec/eap/settings.js';

/** Node hands each write on in a later turn of the event loop, and says nothing after the last. */
const QUIET_TURNS = 3;
const KEY_MATERIAL_BYTES = 128;
const MAX_CHAIN_LENGTH = 16;

const SECURE_OPTIONS =
  // strongSwan lacks RFC 5746, which guards renegotiation. We allow none.
  constants.SSL_OP_LEGACY_SERVER_CONNECT |
  constants.SSL_OP_NO_RENEGOTIATION |
  // TLS 1.3 still sends tickets, but tiny ones. strongSwan gives up if they fill the first fragment.
  constants.SSL_OP_NO_TICKET;

export class NodeTls implements TlsEngine {
  readonly #records: Buffer[] = [];
  readonly #data: Buffer[] = [];
  readonly #wire = new Duplex({
    read() {},
    write: (chunk: Buffer, _encoding, done) => {
      this.#records.push(chunk);
      done();
    },
  });
  #socket?: TLSSocket;
  #session?: TlsSession;
  #failure?: string;

  constructor(
    role: 'server' | 'client',
    own: TlsIdentity,
    private readonly onClose: () => void,
  ) {
    // The caller judges the chain, by the tunnel's CAs and CRLs. OpenSSL still checks that the peer
    // holds the key. With a context for each connection, no session can be resumed.
    const options = { ...contextOf(own), rejectUnauthorized: false };
    if (role === 'server') {
      createServer({ ...options, requestCert: true }, (socket) => this.#onSecure(socket))
        .on('tlsClientError', this.#onError)
        .emit('connection', this.#wire);
    } else {
      const socket = connect({ ...options, socket: this.#wire }, () => this.#onSecure(socket));
      socket.on('error', this.#onError);
    }
  }

  step({ records, data }: Parameters<TlsEngine['step']>[0], done: (step: TlsStep) => void): void {
    if (records?.length) this.#wire.push(records);
    if (data) this.#socket?.write(data);
    this.#whenQuiet(() =>
      done({
        records: Buffer.concat(this.#records.splice(0)),
        data: Buffer.concat(this.#data.splice(0)),
        failure: this.#failure,
        session: this.#session,
      }),
    );
  }

  close(): void {
    this.#socket?.destroy();
    this.#wire.destroy();
    this.#session?.msk.fill(0);
    this.onClose();
  }

  #whenQuiet(then: () => void, turns = QUIET_TURNS): void {
    const before = this.#records.length;
    setImmediate(() => {
      const left = this.#records.length === before ? turns - 1 : QUIET_TURNS;
      if (left === 0) then();
      else this.#whenQuiet(then, left);
    });
  }

  #onSecure(socket: TLSSocket): void {
    this.#socket = socket;
    socket.on('data', (chunk: Buffer) => this.#data.push(chunk)).on('error', this.#onError);
    const isTls13 = socket.getProtocol() === 'TLSv1.3';
    this.#session = { isTls13, certificates: chainOf(socket), msk: mskOf(socket, isTls13) };
  }

  readonly #onError = ({ reason, code }: { reason?: string; code?: string }): void => {
    this.#failure ??= reason ?? code ?? 'unknown error';
  };
}

function contextOf({ chain, pkcs8 }: TlsIdentity): SecureContextOptions {
  const key = createPrivateKey({ key: Buffer.from(pkcs8), format: 'der', type: 'pkcs8' });
  return {
    cert: chain.map((der) => new X509Certificate(der).toString()).join(''),
    key: key.export({ format: 'pem', type: 'pkcs8' }),
    ca: [],
    minVersion: 'TLSv1.2',
    secureOptions: SECURE_OPTIONS,
  };
}

/** Node takes an absent context, though its types do not. An empty one would give another key. */
function mskOf(socket: TLSSocket, isTls13: boolean): Buffer {
  const label = isTls13 ? 'EXPORTER_EAP_TLS_Key_Material' : 'client EAP encryption';
  const context = isTls13 ? Buffer.of(EapType.Tls) : undefined;
  const material = socket.exportKeyingMaterial(KEY_MATERIAL_BYTES, label, context as Buffer);
  return material.fill(0, MSK_BYTES).subarray(0, MSK_BYTES);
}

/** A root is its own issuer. */
function chainOf(socket: TLSSocket): Buffer[] {
  const chain: DetailedPeerCertificate[] = [];
  let next: DetailedPeerCertificate | undefined = socket.getPeerCertificate(true);
  for (; next?.raw && !chain.includes(next); next = next.issuerCertificate) {
    if (chain.push(next) === MAX_CHAIN_LENGTH) break;
  }
  return chain.map(({ raw }) => raw);
}
