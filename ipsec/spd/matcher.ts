// Selectors in the form that is compared with a flow: small integers, no bigints.
import type { Family } from '../ip/address.js';
import {
  addressField,
  addressWords,
  OPAQUE_PORT,
  portField,
  PROTOCOL_FIELD,
  Side,
  TOP_BIT,
} from './flow.js';
import type { Flow } from './flow.js';
import { ANY_PROTOCOL, hasPorts } from './selector.js';
import type { Selector } from './selector.js';

export class Matcher {
  readonly family: Family;
  readonly protocol: number;
  readonly firstPort: number;
  readonly lastPort: number;
  readonly first: number[];
  readonly last: number[];

  constructor(
    selector: Selector,
    readonly side: Side,
  ) {
    this.family = selector.family;
    this.protocol = selector.protocol;
    this.firstPort = hasPorts(selector) ? selector.firstPort : OPAQUE_PORT;
    this.lastPort = selector.lastPort;
    this.first = toWords(selector.first, selector.family);
    this.last = toWords(selector.last, selector.family);
  }

  matches({ family, fields }: Flow): boolean {
    const port = fields[portField(this.side)];
    return (
      family === this.family &&
      this.#compare(fields, this.first) >= 0 &&
      this.#compare(fields, this.last) <= 0 &&
      (this.protocol === ANY_PROTOCOL || this.protocol === fields[PROTOCOL_FIELD]) &&
      port >= this.firstPort &&
      port <= this.lastPort
    );
  }

  #compare(fields: Int32Array, bound: number[]): number {
    for (let word = 0; word < bound.length; word++) {
      const field = fields[addressField(this.side, word)];
      if (field !== bound[word]) return field < bound[word] ? -1 : 1;
    }
    return 0;
  }
}

/** The selectors of both ends. A flow has to match one of each. */
export class TrafficMatcher {
  readonly local: Matcher[];
  readonly remote: Matcher[];

  constructor({ local, remote }: { local: readonly Selector[]; remote: readonly Selector[] }) {
    this.local = local.map((selector) => new Matcher(selector, Side.Local));
    this.remote = remote.map((selector) => new Matcher(selector, Side.Remote));
  }

  selects(flow: Flow): boolean {
    return matchesAny(this.remote, flow) && matchesAny(this.local, flow);
  }
}

function matchesAny(matchers: Matcher[], flow: Flow): boolean {
  for (let i = 0; i < matchers.length; i++) if (matchers[i].matches(flow)) return true;
  return false;
}

function toWords(address: bigint, family: Family): number[] {
  const words = addressWords(family);
  return Array.from({ length: words }, (_, word) => {
    const value = BigInt.asIntN(32, address >> BigInt(32 * (words - 1 - word)));
    return Number(value) ^ TOP_BIT;
  });
}
