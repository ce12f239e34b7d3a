// From a URI to a logged-in session on its token.
import { readFileSync, statSync } from 'node:fs';
import pkcs11 from 'pkcs11js';
import { parseTokenUri, TOKEN_ATTRIBUTES } from '../../ocf/keys/token-uri.js';
import type { TokenUri } from '../../ocf/keys/token-uri.js';
import type { TokenSettings } from './producer.js';

/** In place of a URI, for random numbers: any token will do, and it needs no login. */
export const FIRST_TOKEN = '';

const MAX_SESSIONS = 64;
const MAX_PIN_BYTES = 1024;
const WRONG_PIN = [pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_LEN_RANGE, pkcs11.CKR_PIN_INVALID];

export interface TokenSession {
  readonly library: pkcs11.PKCS11;
  readonly handle: Buffer;
  readonly uri: TokenUri;
  /** Found at its first use. */
  key?: { readonly handle: Buffer; readonly type: number };
}

export class Tokens {
  #library?: pkcs11.PKCS11;
  readonly #sessions = new Map<string, TokenSession>();
  /** A token locks after a few wrong PINs, and a tunnel retries for ever. */
  readonly #refusedPins = new Set<string>();

  constructor(private readonly settings: TokenSettings) {}

  isOpen(uri: string): boolean {
    return this.#sessions.has(uri);
  }

  open(text: string): TokenSession {
    const known = this.#sessions.get(text);
    if (known) return known;
    const isForKey = text !== FIRST_TOKEN;
    const uri = isForKey ? parseTokenUri(text) : new Map<string, Buffer>();
    const library = (this.#library ??= load(this.settings.module));
    const [slot, ...others] = slotsMatching(library, uri);
    if (!slot) throw new Error('no token that is present matches');
    if (isForKey && others.length > 0) {
      throw new Error('several tokens match; add token or serial to the URI');
    }
    const session = {
      library,
      uri,
      handle: library.C_OpenSession(slot, pkcs11.CKF_SERIAL_SESSION),
    };
    this.#sessions.set(text, session);
    try {
      if (isForKey) this.#logIn(session, slot);
    } catch (error) {
      this.close([text]);
      throw error;
    }
    if (this.#sessions.size > MAX_SESSIONS) this.close([...this.#sessions.keys()].slice(0, 1));
    return session;
  }

  close(uris = [...this.#sessions.keys()]): void {
    for (const uri of uris) {
      const session = this.#sessions.get(uri);
      this.#sessions.delete(uri);
      try {
        session?.library.C_CloseSession(session.handle);
      } catch {
        // A token that was pulled out has closed it already.
      }
    }
  }

  #logIn({ library, handle, uri }: TokenSession, slot: Buffer): void {
    const pin = pinOf(uri) ?? this.settings.pin;
    if (pin === undefined) return;
    const attempt = JSON.stringify([slot.toString('hex'), pin]);
    if (this.#refusedPins.has(attempt)) {
      throw new Error('the PIN is wrong, and is not tried again lest the token lock');
    }
    try {
      library.C_Login(handle, pkcs11.CKU_USER, pin);
    } catch (error) {
      if (codeOf(error) === pkcs11.CKR_USER_ALREADY_LOGGED_IN) return;
      if (!WRONG_PIN.includes(codeOf(error))) throw error;
      this.#refusedPins.add(attempt);
      throw new Error('the PIN is wrong', { cause: error });
    }
  }
}

export function keyOf(session: TokenSession): NonNullable<TokenSession['key']> {
  if (session.key) return session.key;
  const { library, handle, uri } = session;
  const wanted = [
    { type: pkcs11.CKA_CLASS, value: pkcs11.CKO_PRIVATE_KEY },
    { type: pkcs11.CKA_LABEL, value: uri.get('object') },
    { type: pkcs11.CKA_ID, value: uri.get('id') },
  ];
  library.C_FindObjectsInit(
    handle,
    wanted.filter(({ value }) => value !== undefined),
  );
  const keys = library.C_FindObjects(handle, 2);
  library.C_FindObjectsFinal(handle);
  if (keys.length > 1) throw new Error('several private keys match; add object or id to the URI');
  if (keys.length === 0) throw new Error('no private key matches; check object, id and the PIN');
  const [{ value }] = library.C_GetAttributeValue(handle, keys[0], [{ type: pkcs11.CKA_KEY_TYPE }]);
  session.key = { handle: keys[0], type: numberOf(value) };
  return session.key;
}

/** The CKR_ value of a failed call. */
export function codeOf(error: unknown): number {
  return (error as { code?: number }).code ?? pkcs11.CKR_OK;
}

/** Never finalised: other threads of this process may use the same library. */
function load(path: string): pkcs11.PKCS11 {
  const library = new pkcs11.PKCS11();
  try {
    library.load(path);
  } catch {
    throw new Error(`${path} cannot be loaded; check crypto.pkcs11.module`);
  }
  try {
    library.C_Initialize({ flags: pkcs11.CKF_OS_LOCKING_OK });
  } catch (error) {
    if (codeOf(error) !== pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED) throw error;
  }
  return library;
}

function slotsMatching(library: pkcs11.PKCS11, uri: TokenUri): Buffer[] {
  const agrees = (name: string, value: string): boolean =>
    !uri.has(name) || String(uri.get(name)) === value;
  return library.C_GetSlotList(true).filter((slot) => {
    const token = library.C_GetTokenInfo(slot);
    return (
      token.flags & pkcs11.CKF_TOKEN_INITIALIZED &&
      agrees('slot-id', String(numberOf(slot))) &&
      Object.entries(TOKEN_ATTRIBUTES).every(([name, field]) => agrees(name, token[field].trim()))
    );
  });
}

/** A CK_ULONG, in the byte order of this machine. */
function numberOf(bytes: Buffer): number {
  const { buffer } = new Uint8Array(bytes);
  return Number((bytes.length === 8 ? new BigUint64Array(buffer) : new Uint32Array(buffer))[0]);
}

function pinOf(uri: TokenUri): string | undefined {
  const path = uri
    .get('pin-source')
    ?.toString()
    .replace(/^file:/, '');
  if (path === undefined) return uri.get('pin-value')?.toString();
  try {
    const file = statSync(path);
    if (file.isFile() && file.size <= MAX_PIN_BYTES) {
      return readFileSync(path, 'utf8').replace(/\r?\n$/, '');
    }
  } catch {
    // Node's message would quote the path, which may be a PIN in the wrong attribute.
  }
  throw new Error('pin-source must be a small file that can be read');
}
