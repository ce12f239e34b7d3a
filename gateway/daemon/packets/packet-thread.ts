// The control thread's end of one packet thread: commands in order, and answers.
import type { EventLoopUtilization } from 'node:perf_hooks';
import { Worker } from 'node:worker_threads';
import { buffersIn, wipeBytesIn } from '../../../ocf/key-bytes.js';
import type { Command, Event, Queries, ThreadSettings } from '../../dataplane/messages.js';
import { Failure, messageOf } from '../../failure.js';
import type { Log } from '../log.js';

/** One batch is under way at a time, so packets never wait for more than this many commands. */
const COMMANDS_PER_BATCH = 32;
/** Of commands that carry a packet, which anyone can cause. */
const MAX_OFFERED_COMMANDS = 2048;
/** Ticks, not time, since a process that was stopped for a while has no stuck thread. */
const Ticks = { UntilProbe: 5, UntilStuck: 30, UntilStuckWhenClosing: 5 } as const;

export type PassedEvent = Exclude<Event, { kind: 'log' | 'answer' | 'applied' }>;

export interface ThreadEvents {
  onEvent(event: PassedEvent): void;
  /** Commands go on collecting until `abandon`. */
  onExit(cause: string): void;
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
  isAlive = false;
  /** Whether it has ever applied a batch. */
  hasRun = false;
  /** The part of the last tick that it was busy, and the commands that it applied in it. */
  load = { busy: 0, commands: 0 };
  #worker?: Worker;
  #batches: Batch[] = [];
  readonly #questions = new Map<number, Question>();
  #lastId = 0;
  #offered = 0;
  #isPaused = false;
  #silentTicks = 0;
  #stuckAfterTicks: number = Ticks.UntilStuck;
  #commandsInTick = 0;
  #usedAtTick?: EventLoopUtilization;
  #whyClosed?: string;

  constructor(
    private readonly log: Log,
    private readonly events: ThreadEvents,
  ) {}

  start(settings: ThreadSettings): void {
    this.isAlive = true;
    this.#silentTicks = 0;
    this.#usedAtTick = undefined;
    let cause = 'it was ended';
    try {
      this.#worker = new Worker(new URL('../../dataplane/thread.js', import.meta.url), {
        workerData: settings,
        execArgv: settings.execArgv,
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

  send(command: Command): void {
    if (this.#whyClosed !== undefined) return wipeBytesIn(keysIn(command));
    this.#openBatch().commands.push(command);
  }

  /** For what may be lost. Returns whether there was room. */
  offer(command: Command): boolean {
    if (this.#whyClosed !== undefined || this.#offered === MAX_OFFERED_COMMANDS) return false;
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

  ask<Name extends keyof Queries>(
    name: Name,
    ...args: Parameters<Queries[Name]>
  ): Promise<ReturnType<Queries[Name]>> {
    if (this.#whyClosed !== undefined) return Promise.reject(new Failure(this.#whyClosed));
    const id = ++this.#lastId;
    this.send({ kind: 'query', id, name, args });
    return new Promise((resolve, reject) => this.#questions.set(id, { resolve, reject }));
  }

  /** Commands wait meanwhile. */
  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.#post();
  }

  /** Ends a thread that applies nothing. One with nothing to apply gets an empty batch. */
  tick(): void {
    if (this.#worker === undefined) return;
    this.#measureLoad(this.#worker);
    this.#silentTicks += 1;
    if (this.#silentTicks === Ticks.UntilProbe) this.#openBatch();
    if (this.#silentTicks !== this.#stuckAfterTicks) return;
    this.log.error('the packet thread does not answer');
    void this.terminate();
  }

  /** Lets it finish with its descriptors. A thread that dies instead has let go of them too. */
  async finish(): Promise<void> {
    this.#silentTicks = 0;
    this.#stuckAfterTicks = Ticks.UntilStuckWhenClosing;
    if (this.#worker) await this.ask('close').catch(() => undefined);
  }

  async terminate(): Promise<void> {
    await this.#worker?.terminate();
  }

  /** Drops every command, and returns those who waited for one. After `isFinal` it takes no more. */
  abandon(why: string, isFinal: boolean): (() => void)[] {
    const batches = this.#batches.splice(0);
    if (isFinal) this.#whyClosed ??= why;
    this.#offered = 0;
    this.#isPaused = false;
    for (const { commands, isPosted } of batches) if (!isPosted) wipeBytesIn(commands.map(keysIn));
    for (const question of this.#questions.values()) question.reject(new Failure(why));
    this.#questions.clear();
    return batches.flatMap(({ waiters }) => waiters);
  }

  #measureLoad({ performance }: Worker): void {
    const used = performance.eventLoopUtilization();
    const { utilization } = performance.eventLoopUtilization(used, this.#usedAtTick ?? used);
    this.load = { busy: utilization || 0, commands: this.#commandsInTick };
    this.#usedAtTick = used;
    this.#commandsInTick = 0;
  }

  /** The last batch if it has room, or else a new one. */
  #openBatch(): Batch {
    const last = this.#batches.at(-1);
    if (last && !last.isPosted && last.commands.length < COMMANDS_PER_BATCH) return last;
    const batch = { commands: [], waiters: [], offered: 0, isPosted: false };
    if (this.#batches.push(batch) === 1) queueMicrotask(() => this.#post());
    return batch;
  }

  #post(): void {
    const [batch] = this.#batches;
    if (batch === undefined || batch.isPosted || this.#isPaused || !this.#worker) return;
    batch.isPosted = true;
    this.#commandsInTick += batch.commands.length;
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
      this.hasRun = true;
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
    this.isAlive = false;
    this.events.onExit(cause);
  }
}

/** They are moved to the thread, since a copy would be left unwiped. */
function keysIn(command: Command): object {
  return command.kind === 'install' ? [command.params.inbound, command.params.outbound] : [];
}
