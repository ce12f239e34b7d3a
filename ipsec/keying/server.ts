// The engine's end of the boundary. It applies commands, and turns what the engine says into events.
import { wipeBytesIn } from '../../ocf/key-bytes.js';
import { Engine } from '../engine.js';
import type { EngineOptions } from '../engine.js';
import { Counter } from '../keying.js';
import type { Policy } from '../keying.js';
import type { Child } from '../sad/child.js';
import type { Sharing } from '../sad/send-order.js';
import { ChildMemory } from '../sad/shared.js';
import type { ChildHandle, Install, KeyingCommand, KeyingEvent, PolicyHandle } from './messages.js';

export interface KeyingServerOptions extends Omit<EngineOptions, 'events'> {
  /** Absent if this is the only engine that there can be. */
  readonly sharing?: Sharing;
  readonly tell: (event: KeyingEvent) => void;
  /** Hears of a new child before its first packet. */
  readonly onInstalled?: (child: Child) => void;
}

export class KeyingServer {
  readonly engine: Engine;
  readonly #options: KeyingServerOptions;
  readonly #policies = new Handles<Policy>();
  readonly #children = new Handles<Child>();

  constructor(options: KeyingServerOptions) {
    const { tell } = (this.#options = options);
    this.engine = new Engine({
      ...options,
      events: {
        acquire: (policy, local, remote) =>
          tell({ kind: 'acquire', handle: this.handleOfPolicy(policy), local, remote }),
        expire: (child, limit) => {
          tell({ kind: 'expire', handle: this.handleOfChild(child), limit });
          if (limit === 'hard') this.#forget(child);
        },
        peerMoved: (child, address, port) =>
          tell({ kind: 'peer-moved', handle: this.handleOfChild(child), address, port }),
      },
    });
  }

  handleOfPolicy(policy: Policy): PolicyHandle {
    return this.#policies.handleOf(policy);
  }

  handleOfChild(child: Child): ChildHandle {
    return this.#children.handleOf(child);
  }

  apply(command: KeyingCommand): void {
    switch (command.kind) {
      case 'add-policy':
        this.#policies.set(command.handle, command.policy);
        return this.engine.addPolicy(command.policy);
      case 'reorder-policies':
        for (const [handle, order] of command.orders) this.#changePolicy(handle, { order });
        return;
      case 'block-policy':
        this.#removeChildren(command.handle);
        return this.#changePolicy(command.handle, { action: 'discard' });
      case 'remove-policy':
        this.#removeChildren(command.handle);
        this.engine.removePolicy(this.#policy(command.handle));
        return this.#policies.delete(command.handle);
      case 'reserve-spi':
        return this.engine.reserveSpi(command.spi);
      case 'release-spi':
        return this.engine.releaseSpi(command.spi);
      case 'install':
        this.#install(command.handle, command.params);
        for (const { protocol, spi } of command.params.inbound)
          if (protocol !== 'ipcomp') this.engine.releaseSpi(spi);
        return;
    }
    const child = this.#children.get(command.handle);
    if (child === undefined) return;
    switch (command.kind) {
      case 'activate':
        return this.engine.activate(child);
      case 'deactivate':
        return this.engine.deactivate(child);
      case 'remove':
        return this.#remove(child);
      case 'move':
        this.engine.move(child, command.path, command.pathMtu);
        return this.#measure(child);
      case 'measure':
        return this.#measure(child);
    }
  }

  #policy(handle: PolicyHandle): Policy {
    const policy = this.#policies.get(handle);
    if (policy === undefined) throw new RangeError(`no policy has the handle ${handle}`);
    return policy;
  }

  #changePolicy(handle: PolicyHandle, change: Partial<Policy>): void {
    const policy = this.#policy(handle);
    const replacement = { ...policy, ...change };
    this.engine.replacePolicy(policy, replacement);
    this.#policies.set(handle, replacement);
  }

  #install(handle: ChildHandle, params: Install): void {
    const { sharing, tell, onInstalled } = this.#options;
    const policy = this.#policy(params.policy);
    const { local = policy.local, remote = policy.remote, predecessor = -1 } = params;
    const { thread = 0, threads = 1 } = sharing ?? {};
    const memory = new ChildMemory(params.memory, params, thread, threads);
    const words = sharing && { lastSequences: memory.lastSequences, checkpoint: memory.checkpoint };
    let child: Child;
    try {
      child = this.engine.install(
        {
          ...words,
          ...params,
          policy,
          local,
          remote,
          predecessor: this.#children.get(predecessor),
        },
        memory.ownCounters,
      );
    } catch (error) {
      tell({ kind: 'refused', handle, reason: (error as Error).message });
      return tell({ kind: 'removed', handle });
    } finally {
      wipeBytesIn([params.inbound, params.outbound]);
    }
    if (sharing) child.share(memory, sharing);
    this.#children.set(handle, child);
    this.#measure(child);
    onInstalled?.(child);
  }

  #measure(child: Child): void {
    const { pathMtu, mtu, sas, driver } = child;
    const handle = this.handleOfChild(child);
    const sent = child.lifetime.counters[Counter.PacketsOut];
    this.#options.tell({ kind: 'measured', handle, sizes: { pathMtu, mtu, sas }, driver, sent });
  }

  #removeChildren(handle: PolicyHandle): void {
    for (const child of this.engine.childrenUnder(this.#policy(handle))) this.#remove(child);
  }

  #remove(child: Child): void {
    this.engine.remove(child);
    this.#forget(child);
  }

  #forget(child: Child): void {
    const handle = this.handleOfChild(child);
    this.#children.delete(handle);
    this.#options.tell({ kind: 'removed', handle });
  }
}

/** The engine's objects by their numbers, and back. */
class Handles<Value extends object> {
  readonly #values = new Map<number, Value>();
  readonly #handles = new Map<Value, number>();

  get(handle: number): Value | undefined {
    return this.#values.get(handle);
  }

  handleOf(value: Value): number {
    const handle = this.#handles.get(value);
    if (handle === undefined) throw new RangeError('the engine holds something without a handle');
    return handle;
  }

  set(handle: number, value: Value): void {
    this.delete(handle);
    this.#values.set(handle, value);
    this.#handles.set(value, handle);
  }

  delete(handle: number): void {
    const value = this.#values.get(handle);
    if (value !== undefined) this.#handles.delete(value);
    this.#values.delete(handle);
  }
}
