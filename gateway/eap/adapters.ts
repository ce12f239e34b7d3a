// What logins need of the host: TLS and RADIUS.
import type {
  EapAdapters,
  RadiusRequest,
  TlsEngine,
  TlsIdentity,
} from '../../ipsec/eap/settings.js';
import { RadiusSockets } from './radius.js';
import { NodeTls } from './tls.js';

const MAX_TLS_CONNECTIONS = 256;

export class NodeEapAdapters implements EapAdapters {
  readonly #radius = new RadiusSockets();
  #tlsConnections = 0;

  openTls(role: 'server' | 'client', own: TlsIdentity): TlsEngine | undefined {
    if (this.#tlsConnections === MAX_TLS_CONNECTIONS) return undefined;
    const engine = new NodeTls(role, own, () => (this.#tlsConnections -= 1));
    this.#tlsConnections += 1;
    return engine;
  }

  askRadius(request: RadiusRequest, done: (failure?: string) => void): () => void {
    return this.#radius.ask(request, done);
  }

  close(): Promise<void> {
    return this.#radius.close();
  }
}
