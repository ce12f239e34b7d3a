// User names, and where a RADIUS server is.
import { MAX_NAME_BYTES } from '../../ipsec/eap/users.js';
import { LAST_PORT } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import { parseRemote } from './addresses.js';

/** `<<` is how YAML merges mappings. */
const USER_NAME = /^(?! |<<$)[^\p{C}\p{Zl}\p{Zp}\\\ufffd]+(?<! )$/u;

export function parseUserName(name: string): string | Refusal {
  if (USER_NAME.test(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  return new Refusal(
    'this cannot be a user name',
    `use 1 to ${MAX_NAME_BYTES} bytes of visible text, without a backslash`,
  );
}

/** Another's server may want `DOMAIN\user`. */
export function parseLoginName(name: string): string | Refusal {
  const checked = parseUserName(name.replace('\\', '/'));
  return checked instanceof Refusal ? checked : name;
}

export function parseServer(text: string): string | Refusal {
  const server = parseRemote(text);
  if (!(server instanceof Refusal) && server.remoteKind !== 'any') return server.remote;
  const fix = 'write it like 10.1.0.9 or radius.example.com, and any port in "port:"';
  return new Refusal('this is neither an address nor a host name', fix);
}

/** The next port must exist too, for accounting. */
export function parsePort(text: string): number | Refusal {
  const port = /^\d+$/.test(text) ? Number(text) : 0;
  if (port >= 1 && port < LAST_PORT) return port;
  return new Refusal('this is not a port', `give a number from 1 to ${LAST_PORT - 1}`);
}
