// GeneralNames, and the constraints that a CA may put on them (RFC 5280 §4.2.1.6, §4.2.1.10).
import { childrenOf } from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { lowerAscii, nameKey } from './distinguished-name.js';
import { IDENTITY_TYPES } from './identity.js';
import type { Identity } from './identity.js';

export const NameForm = { Email: 0x81, Dns: 0x82, Directory: 0xa4, Address: 0x87 } as const;
const PERMITTED = 0xa0;
const EXCLUDED = 0xa1;
const MAX_NAMES = 256;
const MAX_SUBTREES = 64;

export interface GeneralName {
  readonly form: number;
  readonly bytes: Buffer;
  /** In the spelling that constraints compare. */
  readonly key: string;
}

export interface NameConstraints {
  readonly permitted: readonly GeneralName[];
  readonly excluded: readonly GeneralName[];
}

export function generalName(form: number, bytes: Buffer): GeneralName {
  if (form === NameForm.Directory) return { form, bytes, key: nameKey(bytes) };
  // With a final dot, a name would slip past a subtree that excludes it.
  return { form, bytes, key: lowerAscii(bytes.toString('latin1')).replace(/\.$/, '') };
}

export function generalNamesOf(list: Element | undefined): GeneralName[] {
  const elements = list ? childrenOf(list) : [];
  if (elements.length > MAX_NAMES) throw new Error(`it has over ${MAX_NAMES} names`);
  return elements.map(({ tag, content }) => generalName(tag, content));
}

/** Undefined for a form that no IKE identity has. */
export function identityOf({ form, bytes: data }: GeneralName): Identity | undefined {
  if (form === NameForm.Dns) return { type: IDENTITY_TYPES.fqdn, data };
  if (form === NameForm.Email) return { type: IDENTITY_TYPES.email, data };
  if (form === NameForm.Directory) return { type: IDENTITY_TYPES.dn, data };
  if (form !== NameForm.Address) return undefined;
  return { type: data.length === 4 ? IDENTITY_TYPES.ipv4 : IDENTITY_TYPES.ipv6, data };
}

export function nameConstraintsOf(element: Element): NameConstraints {
  const subtreesOf = (tag: number): GeneralName[] => {
    const lists = childrenOf(element).filter((list) => list.tag === tag);
    const subtrees = lists.flatMap((list) => childrenOf(list, tag));
    if (subtrees.length > MAX_SUBTREES) throw new Error(`it has over ${MAX_SUBTREES} constraints`);
    return subtrees.map((subtree) => {
      const fields = childrenOf(subtree);
      if (fields.length !== 1) throw new Error('a name constraint in it has a distance');
      return generalName(fields[0].tag, fields[0].content);
    });
  };
  return { permitted: subtreesOf(PERMITTED), excluded: subtreesOf(EXCLUDED) };
}

/** A name of a form that we cannot compare passes only if that form is unconstrained. */
export function isAllowed(name: GeneralName, constraints: NameConstraints): boolean {
  const permitted = constraints.permitted.filter(({ form }) => form === name.form);
  const excluded = constraints.excluded.filter(({ form }) => form === name.form);
  if (!identityOf(name)) return permitted.length + excluded.length === 0;
  const holdsName = (subtree: GeneralName): boolean => isWithin(name, subtree);
  return !excluded.some(holdsName) && (permitted.length === 0 || permitted.some(holdsName));
}

function isWithin({ form, key, bytes }: GeneralName, subtree: GeneralName): boolean {
  const base = subtree.key;
  if (form === NameForm.Directory) return key.startsWith(base);
  if (form === NameForm.Address) {
    const network = subtree.bytes;
    const matches = (byte: number, index: number): boolean =>
      ((byte ^ network[index]) & network[bytes.length + index]) === 0;
    return network.length === 2 * bytes.length && bytes.every(matches);
  }
  if (base === '' || base.startsWith('.')) return key.endsWith(base);
  return key === base || key.endsWith(form === NameForm.Dns ? `.${base}` : `@${base}`);
}
