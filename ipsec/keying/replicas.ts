// Makes several engines look like one to key management. Each gets every command, and an engine that
// starts later is brought up to date.
import { copyBytesIn, wipeBytesIn } from '../../ocf/key-bytes.js';
import type { Policy } from '../keying.js';
import type { ChildHandle, Install, KeyingCommand, KeyingEvent, PolicyHandle } from './messages.js';

type Engine = (command: KeyingCommand) => void;

class Replicated {
  hasExpiredSoftly = false;
  isEnding = false;
  readonly #sent: number[] = [];
  #lastSender = 0;

  /** `holders` is how many engines have yet to say `removed`. */
  constructor(public holders: number) {}

  /** A session moves to another producer only when it is used, so an idle engine's word is stale. */
  isSentBy(engine: number, sent: number): boolean {
    if (sent > (this.#sent[engine] ?? 0)) this.#lastSender = engine;
    this.#sent[engine] = sent;
    return engine === this.#lastSender;
  }
}

export class Replicas {
  readonly #engines: Engine[];
  readonly #children = new Map<ChildHandle, Replicated>();
  #journal: Journal | undefined;

  /** While `expectsMore`, a copy of each child's keys is kept for the engines to come. */
  constructor(
    engines: readonly Engine[],
    expectsMore: boolean,
    private readonly tell: (event: KeyingEvent) => void,
  ) {
    this.#engines = [...engines];
    this.#journal = expectsMore ? new Journal() : undefined;
  }

  send(command: KeyingCommand): void {
    if (command.kind === 'install')
      this.#children.set(command.handle, new Replicated(this.#engines.length));
    this.#journal?.note(command);
    for (const engine of this.#engines.slice(1)) engine(forFurtherEngine(command));
    this.#engines[0](command);
  }

  /** After these no more can come. */
  add(engines: readonly Engine[]): void {
    for (const command of this.#journal?.commands() ?? []) {
      const child = command.kind === 'install' ? this.#children.get(command.handle) : undefined;
      if (child) child.holders += engines.length;
      for (const engine of engines) engine(forFurtherEngine(command));
    }
    this.#engines.push(...engines);
    this.close();
  }

  receive(engine: number, event: KeyingEvent): void {
    const child = event.kind === 'acquire' ? undefined : this.#children.get(event.handle);
    if (child && event.kind === 'removed') return this.#noteRemoved(event.handle, child);
    if (event.kind === 'measured' && !child?.isSentBy(engine, event.sent)) return;
    if (child && event.kind === 'expire' && event.limit === 'soft') {
      if (child.hasExpiredSoftly) return;
      child.hasExpiredSoftly = true;
    }
    this.tell(event);
  }

  /** Wipes the keys that were kept. */
  close(): void {
    this.#journal?.clear();
    this.#journal = undefined;
  }

  /** A child that one engine has refused, or has seen expire, must end in the others too. */
  #noteRemoved(handle: ChildHandle, child: Replicated): void {
    child.holders -= 1;
    if (child.holders === 0) {
      this.#journal?.forget(handle);
      this.#children.delete(handle);
      this.tell({ kind: 'removed', handle });
    } else if (!child.isEnding) {
      child.isEnding = true;
      this.send({ kind: 'remove', handle });
    }
  }
}

/** The first engine sends all the dummies. */
function forFurtherEngine(command: KeyingCommand): KeyingCommand {
  if (command.kind !== 'install') return command;
  return { ...command, params: { ...withOwnKeys(command.params), dummyIntervalMs: undefined } };
}

function withOwnKeys(params: Install): Install {
  const { inbound, outbound } = params;
  return { ...params, inbound: inbound.map(copyBytesIn), outbound: outbound.map(copyBytesIn) };
}

/** What all commands so far amount to. */
class Journal {
  readonly #policies = new Map<PolicyHandle, Policy>();
  readonly #blocked = new Set<PolicyHandle>();
  readonly #reserved = new Set<number>();
  readonly #installs = new Map<ChildHandle, Install>();
  /** In the order of activation, which decides who sends. */
  readonly #active = new Set<ChildHandle>();

  note(command: KeyingCommand): void {
    switch (command.kind) {
      case 'add-policy':
        return void this.#policies.set(command.handle, command.policy);
      case 'reorder-policies':
        for (const [handle, order] of command.orders) change(this.#policies, handle, { order });
        return;
      case 'block-policy':
        return void this.#blocked.add(command.handle);
      case 'remove-policy':
        this.#blocked.delete(command.handle);
        return void this.#policies.delete(command.handle);
      case 'reserve-spi':
        return void this.#reserved.add(command.spi);
      case 'release-spi':
        return void this.#reserved.delete(command.spi);
      case 'install':
        for (const { protocol, spi } of command.params.inbound)
          if (protocol !== 'ipcomp') this.#reserved.delete(spi);
        // The predecessor's handle may be another child's by then.
        this.#installs.set(command.handle, {
          ...withOwnKeys(command.params),
          predecessor: undefined,
        });
        return;
      case 'activate':
        this.#active.delete(command.handle);
        return void this.#active.add(command.handle);
      case 'deactivate':
        return void this.#active.delete(command.handle);
      case 'remove':
        return this.forget(command.handle);
      case 'move': {
        const { handle, path, pathMtu } = command;
        return change(this.#installs, handle, pathMtu === undefined ? { path } : { path, pathMtu });
      }
      case 'measure':
        return;
      default:
        // The compiler refuses a new kind of command until it is noted here.
        command satisfies never;
    }
  }

  forget(handle: ChildHandle): void {
    const params = this.#installs.get(handle);
    if (params) wipeBytesIn([params.inbound, params.outbound]);
    this.#installs.delete(handle);
    this.#active.delete(handle);
  }

  clear(): void {
    for (const handle of this.#installs.keys()) this.forget(handle);
  }

  *commands(): Generator<KeyingCommand> {
    for (const [handle, policy] of this.#policies) yield { kind: 'add-policy', handle, policy };
    for (const handle of this.#blocked) yield { kind: 'block-policy', handle };
    for (const spi of this.#reserved) yield { kind: 'reserve-spi', spi };
    for (const [handle, params] of this.#installs) {
      if (this.#policies.has(params.policy) && !this.#blocked.has(params.policy))
        yield { kind: 'install', handle, params };
    }
    for (const handle of this.#active) yield { kind: 'activate', handle };
  }
}

function change<Value>(values: Map<number, Value>, handle: number, fields: Partial<Value>): void {
  const value = values.get(handle);
  if (value !== undefined) values.set(handle, { ...value, ...fields });
}
