// The security policy database (RFC 4301 §4.4.1): ordered, and the first match wins.
import { Translator } from '../datapath/translator.js';
import type { Policy } from '../keying.js';
import type { Child } from '../sad/child.js';
import { Classifier } from './classifier.js';
import type { ClassifierRule } from './classifier.js';
import type { Flow } from './flow.js';
import { TrafficMatcher } from './matcher.js';
import { hasPorts } from './selector.js';
import { Senders } from './senders.js';

/** A policy, with the children that serve it. */
export class SpdEntry {
  order: number;
  traffic: TrafficMatcher;
  rules: ClassifierRule[] = [];
  readonly children = new Set<Child>();
  readonly senders = new Senders();
  readonly translators: Record<'inbound' | 'outbound', Translator> | undefined;

  constructor(
    public policy: Policy,
    readonly serial: number,
  ) {
    this.order = policy.order;
    this.traffic = new TrafficMatcher(policy);
    this.translators = policy.nat && {
      inbound: new Translator(policy.nat, 'inbound'),
      outbound: new Translator(policy.nat, 'outbound'),
    };
  }

  /** For a flow that the policy itself is known to select. */
  senderFor(flow: Flow): Child | undefined {
    return this.senders.find(flow);
  }
}

export class Spd {
  /** Changes whenever a lookup might. */
  revision = 0;
  readonly #entries = new Map<Policy, SpdEntry>();
  readonly #byInterface = new Map<number, Classifier<SpdEntry>>();
  readonly #byTunnel = new Map<string, SpdEntry[]>();
  /** By the tunnel that they stand in for. */
  readonly #backups = new Map<string, readonly SpdEntry[]>();
  #nextSerial = 0;
  #entriesWithPorts = 0;

  /** If so, a fragment cannot be judged alone (RFC 4301 §7.3). */
  get usesPorts(): boolean {
    return this.#entriesWithPorts > 0;
  }

  entryOf(policy: Policy): SpdEntry {
    const entry = this.#entries.get(policy);
    if (entry === undefined)
      throw new RangeError(`the policy of ${policy.tunnel} is not in the SPD`);
    return entry;
  }

  entriesOf(tunnel: string): readonly SpdEntry[] {
    return this.#byTunnel.get(tunnel) ?? [];
  }

  add(policy: Policy): void {
    if (this.#entries.has(policy))
      throw new RangeError(`the policy of ${policy.tunnel} was added twice`);
    this.#index(new SpdEntry(policy, this.#nextSerial++));
  }

  replace(policy: Policy, replacement: Policy): void {
    const entry = this.entryOf(policy);
    this.remove(policy);
    entry.policy = replacement;
    entry.order = replacement.order;
    entry.traffic = new TrafficMatcher(replacement);
    this.#index(entry);
  }

  remove(policy: Policy): void {
    const entry = this.entryOf(policy);
    this.revision += 1;
    this.#classifierOf(policy.interfaceId).remove(entry.rules);
    entry.rules = [];
    this.#entries.delete(policy);
    const others = this.#byTunnel.get(policy.tunnel)?.filter((other) => other !== entry) ?? [];
    if (others.length > 0) this.#byTunnel.set(policy.tunnel, others);
    else this.#byTunnel.delete(policy.tunnel);
    if (namesPorts(policy)) this.#entriesWithPorts -= 1;
    this.#changeBackups(policy, (list) => list.filter((other) => other !== entry));
  }

  lookup(interfaceId: number, flow: Flow): SpdEntry | undefined {
    return this.#byInterface.get(interfaceId)?.lookup(flow);
  }

  /**
   * The entry that sends a flow of `entry`: itself, or while it has no SA for the flow, the first of
   * its backups that has one. `onIdle` hears of those that might send it, but have no SA.
   */
  withFailover(entry: SpdEntry, flow: Flow, onIdle?: (entry: SpdEntry) => void): SpdEntry {
    const backups = this.#backups.size > 0 ? this.#backups.get(entry.policy.tunnel) : undefined;
    if (backups === undefined || entry.senderFor(flow) !== undefined) return entry;
    onIdle?.(entry);
    let first: SpdEntry | undefined;
    for (const backup of backups) {
      if (backup.policy.action !== 'protect' || !backup.traffic.selects(flow)) continue;
      if (backup.senderFor(flow) === undefined) onIdle?.(backup);
      else if (first === undefined || backup.order < first.order) first = backup;
    }
    return first ?? entry;
  }

  /** Looks among one tunnel's policies only: for the packets of a tunnel nested in it. */
  lookupIn(tunnel: string, flow: Flow): SpdEntry | undefined {
    const entries = this.#byTunnel.get(tunnel);
    if (entries === undefined) return undefined;
    for (let i = 0; i < entries.length; i++)
      if (entries[i].traffic.selects(flow)) return entries[i];
    return undefined;
  }

  #index(entry: SpdEntry): void {
    const { policy, traffic } = entry;
    this.revision += 1;
    entry.rules = this.#classifierOf(policy.interfaceId).add(traffic, entry);
    this.#entries.set(policy, entry);
    const siblings = this.#byTunnel.get(policy.tunnel);
    if (siblings === undefined) this.#byTunnel.set(policy.tunnel, [entry]);
    else siblings.push(entry);
    if (namesPorts(policy)) this.#entriesWithPorts += 1;
    this.#changeBackups(policy, (list) => [...list, entry]);
  }

  #changeBackups({ backupFor }: Policy, change: (list: readonly SpdEntry[]) => SpdEntry[]): void {
    if (backupFor === undefined) return;
    const list = change(this.#backups.get(backupFor) ?? []);
    if (list.length > 0) this.#backups.set(backupFor, list);
    else this.#backups.delete(backupFor);
  }

  #classifierOf(interfaceId: number): Classifier<SpdEntry> {
    const classifier = this.#byInterface.get(interfaceId) ?? new Classifier<SpdEntry>();
    this.#byInterface.set(interfaceId, classifier);
    return classifier;
  }
}

export function namesPorts({ local, remote }: Pick<Policy, 'local' | 'remote'>): boolean {
  return local.some(hasPorts) || remote.some(hasPorts);
}
