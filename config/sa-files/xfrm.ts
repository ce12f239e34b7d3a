// Linux's SAs. A dump and an `add` command are both keywords with values, and share most of them.
import { PROTOCOL_NAMES } from '../../ipsec/ip/protocols.js';
import { EVERYWHERE } from '../../ipsec/spd/ranges.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import type { Report } from '../diagnostic.js';
import { parseSubnet } from '../values/addresses.js';
import { BadEntry, entriesAt, UnsupportedEntry } from './entry.js';
import type { EntryFields, SaEntry, SequenceNumber } from './entry.js';
import { parseEndpoint, parseNumber } from './values.js';
import { checkFilledIn, xfrmParams } from './xfrm-algorithms.js';
import type { XfrmAlgorithms } from './xfrm-algorithms.js';
import { xfrmRecords } from './xfrm-records.js';

const WITH_VALUE = /^(src|dst|proto|spi|reqid|mode|tfcpad|(replay-)?o?seq(-hi)?)$/;
/** They open a record. Later ones are from what follows a dump, such as the output of `ip route`. */
const HEADING_KEYWORD = /^(src|dst|proto|spi|reqid|mode)$/;
const SELECTOR_KEYWORD = /^(src|dst|proto|sport|dport|type|code|dev)$/;
const ALGORITHM_KEYWORD = /^(enc|aead|auth|auth-trunc|comp)$/;

export function readXfrm(text: string, file: string, report: Report): SaEntry[] {
  return [...xfrmRecords(text)].flatMap(({ line, words, isDumped }) =>
    entriesAt({ file, line }, report, () => {
      // A policy has the look of a state, and so has the keyless state of an IPComp tunnel.
      if (words.includes('tmpl')) return [];
      const state = new State(words);
      if (!isDumped && state.lacksAlgorithm) words.forEach(checkFilledIn);
      return state.hasAlgorithms ? state.toEntries(isDumped) : [];
    }),
  );
}

class State {
  readonly #values = new Map<string, string>();
  readonly #selector = new Map<string, string>();
  readonly #algorithms: XfrmAlgorithms = {};
  #udp: SaEntry['udp'];
  #esn = false;
  /** Those still unread, the next one last. */
  readonly #words: string[];

  constructor(words: string[]) {
    this.#words = words.toReversed();
    while (this.#words.length > 0) {
      const keyword = this.#take();
      if (WITH_VALUE.test(keyword)) this.#readValue(keyword);
      else if (ALGORITHM_KEYWORD.test(keyword)) this.#readAlgorithm(keyword);
      else if (keyword === 'sel') this.#readSelector();
      else if (keyword === 'parameters:') this.#skipOffload();
      else if (keyword === 'encap') this.#readEncapsulation();
      // Any wide window has an "anti-replay esn context". Only the flag means ESN.
      else if (keyword === 'anti-replay') this.#takeIf(/^esn$/);
      else if (keyword === 'esn') this.#esn = true;
    }
  }

  get hasAlgorithms(): boolean {
    return Object.keys(this.#algorithms).length > 0;
  }

  /** Whether a variable among the words could stand for a further algorithm. */
  get lacksAlgorithm(): boolean {
    const { enc, auth, aead, comp } = this.#algorithms;
    return !aead && !comp && !(auth && (enc || this.#values.get('proto') === 'ah'));
  }

  /** Old versions of iproute2 dump no ICV length, and Linux cuts SHA-256 to either of two. */
  toEntries(isDumped: boolean): EntryFields[] {
    const { auth } = this.#algorithms;
    const entries = [this.#toEntry(this.#algorithms)];
    if (isDumped && auth?.name.includes('sha256') && auth.icvBits === undefined) {
      entries.push(this.#toEntry({ ...this.#algorithms, auth: { ...auth, icvBits: 128 } }));
    }
    return entries;
  }

  #toEntry(algorithms: XfrmAlgorithms): EntryFields {
    for (const value of this.#values.values()) checkFilledIn(value);
    const protocol = this.#values.get('proto') ?? '';
    const mode = this.#values.get('mode') ?? 'transport';
    if (!['esp', 'ah', 'comp'].includes(protocol) || !this.#values.has('spi')) {
      throw new BadEntry('this SA lacks its proto or its spi', 'copy the whole of it');
    }
    if (mode !== 'tunnel' && mode !== 'transport') throw new UnsupportedEntry('this mode');
    return {
      params: xfrmParams(protocol, this.#number('spi'), algorithms),
      source: this.#address('src'),
      destination: this.#address('dst'),
      mode,
      esn: this.#esn,
      received: this.#sequence('seq'),
      sent: this.#sequence('oseq'),
      udp: this.#udp,
      bundle: `reqid ${this.#number('reqid')}`,
      from: this.#traffic('src', 'sport'),
      to: this.#traffic('dst', 'dport'),
      tfcPadTo: this.#number('tfcpad'),
    };
  }

  #take(): string {
    return this.#words.pop() ?? '';
  }

  #takeIf(shape: RegExp): string | undefined {
    return shape.test(this.#words.at(-1) ?? '') ? this.#words.pop() : undefined;
  }

  #readValue(keyword: string): void {
    if (HEADING_KEYWORD.test(keyword) && this.#values.has(keyword)) return;
    this.#values.set(keyword.replace('replay-', ''), this.#take());
  }

  #readAlgorithm(keyword: string): void {
    const name = this.#take();
    if (this.#takeIf(/^<<Keys$/)) {
      throw new BadEntry('the dump hides the keys', 'run "ip xfrm state" as root, without nokeys');
    }
    const isKeyless = keyword === 'comp' || name.includes('_null');
    const key = isKeyless ? (this.#takeIf(/^(0x)?$/) ?? '') : this.#take();
    const hasIcvBits = keyword === 'aead' || keyword === 'auth-trunc';
    const icvBits = hasIcvBits ? parseNumber(this.#take(), 'the ICV length') : undefined;
    const kind = keyword.replace('-trunc', '') as keyof XfrmAlgorithms;
    this.#algorithms[kind] = { name, key, icvBits };
  }

  #readSelector(): void {
    for (let keyword; (keyword = this.#takeIf(SELECTOR_KEYWORD));) {
      this.#selector.set(keyword, this.#take());
    }
  }

  /** In "crypto offload parameters: dev eth0 dir in mode packet", the mode is not the SA's. */
  #skipOffload(): void {
    while (this.#takeIf(/^(dev|dir|mode)$/)) this.#take();
  }

  #readEncapsulation(): void {
    this.#takeIf(/^type$/);
    if (this.#take() !== 'espinudp') throw new UnsupportedEntry('this encapsulation');
    const port = (): number => {
      this.#takeIf(/^[sd]port$/);
      return parseNumber(this.#take(), 'a port');
    };
    this.#udp = { sourcePort: port(), destinationPort: port() };
  }

  /** A dump may follow a number with a comma, or with the same in another base. */
  #number(keyword: string): number {
    return parseNumber(this.#values.get(keyword)?.replace(/[,(].*/, '') ?? '0', keyword);
  }

  #sequence(keyword: string): SequenceNumber {
    return { high: this.#number(`${keyword}-hi`), low: this.#number(keyword) };
  }

  #address(keyword: string): SaEntry['source'] {
    return parseEndpoint(this.#values.get(keyword) ?? '*', keyword);
  }

  #traffic(addressKeyword: string, portKeyword: string): Selector[] | undefined {
    const prefix = this.#selector.get(addressKeyword) ?? '/0';
    const name = this.#selector.get('proto')?.replace('ipv6-icmp', 'icmpv6') ?? '';
    const protocol = Object.hasOwn(PROTOCOL_NAMES, name) ? PROTOCOL_NAMES[name] : Number(name) || 0;
    const subnet = prefix.endsWith('/0') ? undefined : parseSubnet(prefix);
    if (subnet instanceof Refusal || (subnet === undefined && protocol === 0)) return undefined;
    const port = Number(this.#selector.get(portKeyword));
    const ports = port > 0 ? { firstPort: port, lastPort: port } : {};
    return (subnet ? [subnet] : EVERYWHERE).map((one) => ({ ...one, protocol, ...ports }));
  }
}
