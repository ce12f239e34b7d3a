// Puts questions about certification paths to OpenSSL, and sorts its answers.
import { loadAddon } from '../../drivers/native/load.js';
import type { Crl } from '../../ipsec/pki/crl.js';
import type {
  PathAnswer,
  PathFault,
  PathQuestion,
  PathValidator,
} from '../../ipsec/pki/services.js';

interface X509Addon {
  /** The leaf comes first, and the anchors last. `path` has places in that list. */
  validate(
    certificates: readonly Uint8Array[],
    firstAnchor: number,
    crls: readonly object[] | undefined,
    epochSeconds: number,
    passableCodes: Int32Array,
  ): { path: number[]; codes: number[]; depths: number[] };
  readCrl(der: Uint8Array): object | undefined;
  describe(code: number): string;
}

/** The X509_V_ERR_ numbers of x509_vfy.h, which are part of OpenSSL's ABI. */
const CODES = {
  'no-issuer': [2, 18, 19, 20, 21, 22],
  signature: [7, 76, 77, 78],
  'not-ca': [32, 79],
  length: [25],
  names: [47, 48, 49, 51, 52, 53],
  policy: [42, 43],
  extension: [34],
  date: [9, 10],
  crl: [3, 8, 11, 12, 15, 16, 33, 35, 36, 44],
  revoked: [23],
} satisfies Partial<Record<PathFault['kind'], number[]>>;

const KINDS = new Map(
  Object.entries(CODES).flatMap(([kind, codes]) =>
    codes.map((code) => [code, kind as PathFault['kind']]),
  ),
);
const PASSABLE = Int32Array.from([...CODES.date, ...CODES.crl]);

export class OpensslValidator implements PathValidator {
  readonly #crls = new WeakMap<Crl, object | undefined>();
  #loaded?: X509Addon;

  validate({ leaf, intermediates, anchors, epochMs, crls }: PathQuestion): PathAnswer {
    const isAnchor = anchors.includes(leaf);
    const certificates = isAnchor ? [leaf] : [leaf, ...intermediates, ...anchors];
    const answer = this.#addon.validate(
      certificates.map(({ der }) => der),
      isAnchor ? 0 : 1 + intermediates.length,
      crls?.flatMap((crl) => this.#read(crl) ?? []),
      Math.floor(epochMs / 1000),
      PASSABLE,
    );
    const path = answer.path.map((place) => certificates[place]);
    const faults = answer.codes.map((code, index) => ({
      kind: KINDS.get(code) ?? 'other',
      certificate: (path.length > 0 ? path : certificates)[answer.depths[index]] ?? leaf,
      text: this.#addon.describe(code),
    }));
    return { path, faults };
  }

  /** A gateway without certificates never loads it. */
  get #addon(): X509Addon {
    return (this.#loaded ??= loadAddon<X509Addon>('x509'));
  }

  #read(crl: Crl): object | undefined {
    if (!this.#crls.has(crl)) this.#crls.set(crl, this.#addon.readCrl(crl.der));
    return this.#crls.get(crl);
  }
}
