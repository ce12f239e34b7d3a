// A gateway's packet threads as one: each has every policy and SA. They start together, or all but
// the first when that is overloaded, and when one dies they are all replaced.
import type { KeyingCommand, KeyingEvent } from '../../../ipsec/keying/messages.js';
import { Replicas } from '../../../ipsec/keying/replicas.js';
import { newLockMemory } from '../../../ipsec/sad/locks.js';
import { newDropTable } from '../../dataplane/messages.js';
import type { Command, Queries, ThreadSettings } from '../../dataplane/messages.js';
import type { Log } from '../log.js';
import { autoThreads, IdleCores } from './cores.js';
import { PacketThread } from './packet-thread.js';
import type { PassedEvent } from './packet-thread.js';

const TICK_MS = 1000;
/** The least time between two starts. */
const RESTART_INTERVAL_MS = 1000;
/** A thread that is this busy with packets is overloaded. */
const Overload = { Busy: 0.9, MostCommands: 64 } as const;

export interface PacketThreadsOptions {
  readonly threads: number | 'auto';
  readonly settings: Pick<ThreadSettings, 'crypto' | 'offload' | 'deviceModule' | 'execArgv'>;
  readonly log: Log;
  readonly onKeyingEvent: (event: KeyingEvent) => void;
  readonly onEvent: (event: Exclude<PassedEvent, { kind: 'keying' }>, thread: number) => void;
  /** They have died with all that they were told. What is sent from now on goes to new ones. */
  readonly onDeath: () => void;
  /** It is time to `grow`. */
  readonly onOverload: () => void;
}

export class PacketThreads {
  /** How many there can be. */
  readonly most: number;
  /** One for each thread, in shared memory that outlives it. */
  readonly dropTables: readonly Float64Array[];
  readonly #options: PacketThreadsOptions;
  readonly #all: PacketThread[] = [];
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #replicas: Replicas;
  #locks = newLockMemory();
  #mayGrow: boolean;
  readonly #idleCores = new IdleCores();
  #firstDeath?: { cause: string; hadRun: boolean };
  #startedAtMs = 0;
  #isClosed = false;
  #lastId = 0;
  /** Those that one thread may have applied and another not. */
  #unevenInstalls = 0;

  constructor(options: PacketThreadsOptions) {
    const { threads } = (this.#options = options);
    this.most = threads === 'auto' ? autoThreads() : threads;
    this.#mayGrow = threads === 'auto' && this.most > 1;
    this.dropTables = Array.from({ length: this.most }, newDropTable);
    this.#add(this.#mayGrow ? 1 : this.most);
    this.#replicas = this.#newReplicas();
    this.#start(this.#all);
  }

  get count(): number {
    return this.#all.length;
  }

  /** The one that takes what any of them could. */
  get first(): Pick<PacketThread, 'offer' | 'ask'> {
    return this.#all[0];
  }

  busyOf(thread: number): number {
    return this.#all[thread].load.busy;
  }

  newId(): number {
    return ++this.#lastId;
  }

  sendKeying(command: KeyingCommand): void {
    this.#replicas.send(command);
    if (command.kind !== 'install' || this.count === 1) return;
    this.#unevenInstalls += 1;
    this.whenApplied(() => (this.#unevenInstalls -= 1));
  }

  /** Whether every thread will have each SA by the time that the first gets to a command sent now. */
  get isInStep(): boolean {
    return this.#unevenInstalls === 0;
  }

  send(command: Command): void {
    for (const thread of this.#all) thread.send(command);
  }

  sendTo(thread: number, command: Command): void {
    this.#all[thread]?.send(command);
  }

  /** For what may be lost. */
  offer(command: Command): void {
    for (const thread of this.#all) thread.offer(command);
  }

  /** Calls back once all that was sent so far has been applied, or has gone with its thread. */
  whenApplied(callback: () => void): void {
    let left = this.#all.length;
    for (const thread of this.#all) thread.whenApplied(() => --left === 0 && callback());
  }

  applied(): Promise<void> {
    return new Promise((resolve) => this.whenApplied(resolve));
  }

  ask<Name extends keyof Queries>(
    name: Name,
    ...args: Parameters<Queries[Name]>
  ): Promise<ReturnType<Queries[Name]>[]> {
    return Promise.all(this.#all.map((thread) => thread.ask(name, ...args)));
  }

  /** Starts the other threads, with every policy and SA. */
  grow(): void {
    const further = this.#add(this.most - 1);
    this.#mayGrow = false;
    this.#replicas.add(further.map((thread) => (command) => thread.send(command)));
    this.#start(further);
  }

  /**
   * What `divide` sends reaches a thread once the one before has worked off its queues. That keeps
   * flows in order: a TUN device gains queues one by one, and each time flows move to later ones.
   */
  handOver(divide: () => void): void {
    const others = this.#all.slice(1);
    for (const thread of others) thread.setPaused(true);
    divide();
    for (const [index, next] of others.entries()) {
      this.#all[index].send({ kind: 'drain' });
      this.#all[index].whenApplied(() => next.setPaused(false));
    }
  }

  /** Afterwards no thread uses any descriptor. */
  async close(): Promise<void> {
    this.#mayGrow = false;
    await Promise.all(this.#all.map((thread) => thread.finish()));
    this.#isClosed = true;
    clearInterval(this.#timer);
    await Promise.all(this.#all.map((thread) => thread.terminate()));
    this.#giveUp('the gateway is stopping');
  }

  #add(count: number): PacketThread[] {
    const { log, onEvent } = this.#options;
    return Array.from({ length: count }, () => {
      const index = this.#all.length;
      const thread: PacketThread = new PacketThread(log, {
        onEvent: (event) =>
          event.kind === 'keying'
            ? this.#replicas.receive(index, event.event)
            : onEvent(event, index),
        onExit: (cause) => this.#onExit(thread, cause),
      });
      this.#all.push(thread);
      return thread;
    });
  }

  #newReplicas(): Replicas {
    const engines = this.#all.map((thread) => (command: KeyingCommand) => thread.send(command));
    return new Replicas(engines, this.#mayGrow, this.#options.onKeyingEvent);
  }

  #start(threads: readonly PacketThread[]): void {
    if (this.#isClosed) return;
    this.#startedAtMs = performance.now();
    for (const one of threads) {
      const thread = this.#all.indexOf(one);
      const own = { thread, threads: this.most, dropCounters: this.dropTables[thread] };
      one.start({ ...this.#options.settings, ...own, locks: this.#locks });
    }
  }

  #tick(): void {
    for (const thread of this.#all) thread.tick();
    if (!this.#mayGrow) return;
    const [{ isAlive, load }] = this.#all;
    const isBusy = isAlive && load.busy >= Overload.Busy && load.commands <= Overload.MostCommands;
    if (isBusy && this.#idleCores.hasRoom()) this.#options.onOverload();
  }

  /** The others may be waiting for a lock that it held, or for packets that it had numbered. */
  #onExit({ hasRun }: PacketThread, cause: string): void {
    if (this.#isClosed) return;
    const death = (this.#firstDeath ??= { cause, hadRun: hasRun });
    for (const thread of this.#all) void thread.terminate();
    if (this.#all.some(({ isAlive }) => isAlive)) return;
    this.#firstDeath = undefined;
    const wasGrowing = this.#options.threads === 'auto' && this.#all[0].hasRun;
    if (death.hadRun || wasGrowing) this.#replace(death.cause, death.hadRun ? this.count : 1);
    else this.#giveUp(`the packet thread cannot run: ${death.cause}`);
  }

  #replace(cause: string, count: number): void {
    const why = 'the packet thread has died; try again';
    const waiters = this.#all.flatMap((thread, index) => thread.abandon(why, index >= count));
    this.#options.log.error(`the packet thread has died, and is replaced with new SAs: ${cause}`);
    this.#all.length = count;
    this.#replicas.close();
    this.#replicas = this.#newReplicas();
    this.#locks = newLockMemory();
    const delayMs = this.#startedAtMs + RESTART_INTERVAL_MS - performance.now();
    setTimeout(() => this.#start(this.#all), Math.max(0, delayMs));
    this.#options.onDeath();
    for (const waiter of waiters) this.whenApplied(waiter);
  }

  #giveUp(why: string): void {
    this.#isClosed = true;
    this.#replicas.close();
    for (const waiter of this.#all.flatMap((thread) => thread.abandon(why, true))) waiter();
  }
}
