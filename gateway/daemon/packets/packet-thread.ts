// The control thread's end of a packet thread: commands in order, answers, and a new thread when one dies.
import { Worker } from 'node:worker_threads';
import { buffersIn, wipeBytesIn } from '../../../ocf/key-bytes.js';
import type { Command, Event, Queries, ThreadSettings } from '../../dataplane/messages.js';
import { Failure, messageOf } from '../../failure.js';
import type { Log } from '../log.js';

/** One batch is under way at a time, so packets never wait for more than this many commands. */
const COMMANDS_PER_BATCH = 32;
/** Of commands that carry a packet, which anyone can cause. */
const MAX_OFFERED_COMMANDS = 2048;
const TICK_MS = 1000;
/** Ticks, not time, since a process that was stopped for a while has no stuck thread. */
const Ticks = { UntilProbe: 5, UntilStuck: 30, UntilStuckWhenClosing: 5 } as const;
/** The least time between two starts. */
const RESTART_INTERVAL_MS = 1000;

export type PassedEvent = Exclude<Event, { kind: 'log' | 'answer' | 'applied' }>;

export interface ThreadEvents {
  onEvent(event: PassedEvent): void;
  /** The thread has died with all that it was told. What is sent from now on goes to a new one. */
  onDeath(): void;
}

interface Batch {
  readonly commands: Command[];
  readonly waiters: (() => void)[];
  offered: number;
  isPosted: boolean;
}

interface Question {
  resolve(value: unknown): void;
  reject(error: Error): void;
}

export class PacketThread {
  #worker?: Worker;
  #batches: Batch[] = [];
  readonly #questions = new Map<number, Question>();
  #lastId = 0;
  #offered = 0;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #silentTicks = 0;
  #stuckAfterTicks: number = Ticks.UntilStuck;
  #startedAtMs = 0;
  #state: 'starting' | 'running' | 'closed' = 'starting';
  #whyClosed = 'the gateway is stopping';

  constructor(
    private readonly settings: ThreadSettings,
    private readonly log: Log,
    private readonly events: ThreadEvents,
  ) {
    this.#start();
  }

  newId(): number {
    return ++this.#lastId;
  }

  send(command: Command): void {
    if (this.#state === 'closed') return wipeBytesIn(keysIn(command));
    this.#openBatch().commands.push(command);
  }

  /** For what may be lost. Returns whether there was room. */
  offer(command: Command): boolean {
    if (this.#state === 'closed' || this.#offered === MAX_OFFERED_COMMANDS) return false;
    const batch = this.#openBatch();
    batch.commands.push(command);
    batch.offered += 1;
    this.#offered += 1;
    return true;
  }

  /** Calls back once all that was sent so far has been applied, or has gone with its thread. */
  whenApplied(callback: () => void): void {
    const last = this.#batches.at(-1);
    if (last) last.waiters.push(callback);
    else callback();
  }

  applied(): Promise<void> {
    return new Promise((resolve) => this.whenApplied(resolve));
  }

  ask<Name extends keyof Queries>(
    name: Name,
    ...args: Parameters<Queries[Name]>
  ): Promise<ReturnType<Queries[Name]>> {
    if (this.#state === 'closed') return Promise.reject(new Failure(this.#whyClosed));
    const id = this.newId();
    this.send({ kind: 'query', id, name, args });
    return new Promise((resolve, reject) => this.#questions.set(id, { resolve, reject }));
  }

  /** Afterwards no thread uses any descriptor. */
  async close(): Promise<void> {
    this.#silentTicks = 0;
    this.#stuckAfterTicks = Ticks.UntilStuckWhenClosing;
    // A thread that dies instead has let go of them too.
    if (this.#worker) await this.ask('close').catch(() => undefined);
    this.#state = 'closed';
    clearInterval(this.#timer);
    await this.#worker?.terminate();
    this.#abandon(this.#whyClosed).forEach((waiter) => waiter());
  }

  /** The last batch if it has room, or else a new one. */
  #openBatch(): Batch {
    const last = this.#batches.at(-1);
    if (last && !last.isPosted && last.commands.length < COMMANDS_PER_BATCH) return last;
    const batch = { commands: [], waiters: [], offered: 0, isPosted: false };
    if (this.#batches.push(batch) === 1) queueMicrotask(() => this.#post());
    return batch;
  }

  /** Ends a thread that applies nothing. One with nothing to apply gets an empty batch. */
  #tick(): void {
    if (this.#worker === undefined) return;
    this.#silentTicks += 1;
    if (this.#silentTicks === Ticks.UntilProbe) this.#openBatch();
    if (this.#silentTicks !== this.#stuckAfterTicks) return;
    this.log.error('the packet thread does not answer');
    void this.#worker.terminate();
  }

  #start(): void {
    if (this.#state === 'closed') return;
    this.#startedAtMs = performance.now();
    this.#silentTicks = 0;
    let cause = 'it was ended';
    try {
      this.#worker = new Worker(new URL('../../dataplane/thread.js', import.meta.url), {
        workerData: this.settings,
        // Packets leave nothing in it, and the default costs 6 MB.
        resourceLimits: { maxYoungGenerationSizeMb: 2 },
      });
    } catch (error) {
      return void setImmediate(() => this.#onExit(messageOf(error)));
    }
    this.#worker
      .on('message', (events: Event[]) => events.forEach((event) => this.#receive(event)))
      .on('error', (error) => (cause = error.stack ?? messageOf(error)))
      .on('exit', () => this.#onExit(cause));
    this.#post();
  }

  #post(): void {
    const [batch] = this.#batches;
    if (batch === undefined || batch.isPosted || this.#worker === undefined) return;
    batch.isPosted = true;
    this.#worker.postMessage(batch.commands, buffersIn(batch.commands.map(keysIn)));
  }

  #receive(event: Event): void {
    if (event.kind === 'log') return this.log[event.level](event.message, event.fields);
    if (event.kind === 'answer') {
      const question = this.#questions.get(event.id);
      this.#questions.delete(event.id);
      if (event.failure === undefined) question?.resolve(event.value);
      else question?.reject(new Failure(event.failure));
    } else if (event.kind === 'applied') {
      if (this.#state === 'starting') this.#state = 'running';
      this.#silentTicks = 0;
      const batch = this.#batches.shift();
      this.#offered -= batch?.offered ?? 0;
      this.#post();
      for (const waiter of batch?.waiters ?? []) waiter();
    } else {
      this.events.onEvent(event);
    }
  }

  #onExit(cause: string): void {
    this.#worker = undefined;
    if (this.#state === 'starting') {
      this.#state = 'closed';
      this.#whyClosed = `the packet thread cannot run: ${cause}`;
    }
    const isClosed = this.#state === 'closed';
    const waiters = this.#abandon(
      isClosed ? this.#whyClosed : 'the packet thread has died; try again',
    );
    if (!isClosed) {
      this.log.error(`the packet thread has died, and is replaced with new SAs: ${cause}`);
      const delayMs = this.#startedAtMs + RESTART_INTERVAL_MS - performance.now();
      setTimeout(() => this.#start(), Math.max(0, delayMs));
      this.events.onDeath();
    }
    for (const waiter of waiters) this.whenApplied(waiter);
  }

  /** Drops every command, and returns those who waited for one. */
  #abandon(why: string): (() => void)[] {
    const batches = this.#batches.splice(0);
    this.#offered = 0;
    for (const { commands, isPosted } of batches) if (!isPosted) wipeBytesIn(commands.map(keysIn));
    for (const question of this.#questions.values()) question.reject(new Failure(why));
    this.#questions.clear();
    return batches.flatMap(({ waiters }) => waiters);
  }
}

/** They are moved to the thread, since a copy would be left unwiped. */
function keysIn(command: Command): object {
  return command.kind === 'install' ? [command.params.inbound, command.params.outbound] : [];
}
