// Looks names up with getaddrinfo, in other processes. A lookup cannot be cancelled, and here it
// would hold one of Node's four pool threads: other lookups, key exchanges and the exit would wait.
import { fork } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { codeOf, messageOf } from '../failure.js';

/** The lookups that each process runs at once. The next is started when these are all under way. */
const CAPACITIES = [16, 64, 512];
/** Short, since each process is a whole Node. */
const IDLE_MS = 2000;
/** What the C library's resolver reads. The rest may hold the gateway's secrets. */
const INHERITED = /^(LD_LIBRARY_PATH|LOCALDOMAIN|HOSTALIASES|RES_OPTIONS|RESOLV_\w+)$/;

export interface Question {
  readonly name: string;
  /** 0 for either. */
  readonly family: 0 | 4 | 6;
}
export type Answer = { addresses: string[] } | { error: string };

export class Resolver {
  readonly #processes = CAPACITIES.map((capacity) => new LookupProcess(capacity));
  /** Tunnels to one name share its lookup. */
  readonly #underWay = new Map<string, Promise<Answer>>();

  lookUp(question: Question): Promise<Answer> {
    const key = `${question.family} ${question.name}`;
    const known = this.#underWay.get(key);
    if (known) return known;
    const free =
      this.#processes.find(({ isFull }) => !isFull) ?? this.#processes[CAPACITIES.length - 1];
    const answer = free
      .ask(key, question)
      .catch((error) => ({ error: codeOf(error) ?? messageOf(error) }))
      .finally(() => this.#underWay.delete(key));
    this.#underWay.set(key, answer);
    return answer;
  }

  close(): void {
    for (const each of this.#processes) each.close();
  }
}

/** Runs only while it is needed, and ends by itself with the gateway. */
class LookupProcess {
  #child?: ChildProcess;
  readonly #waiting = new Map<string, (answer: Answer) => void>();
  #idleTimer?: NodeJS.Timeout;

  constructor(private readonly capacity: number) {}

  get isFull(): boolean {
    return this.#waiting.size >= this.capacity;
  }

  ask(key: string, question: Question): Promise<Answer> {
    clearTimeout(this.#idleTimer);
    return new Promise((resolve) => {
      this.#child ??= this.#launch();
      this.#waiting.set(key, resolve);
      // A process that could not be started has no channel, and reports that as an event.
      if (this.#child.connected) this.#child.send([key, question]);
    });
  }

  close(): void {
    if (this.#child) this.#end(this.#child, 'the gateway stops');
  }

  #launch(): ChildProcess {
    const inherited = Object.entries(process.env).filter(([name]) => INHERITED.test(name));
    const child = fork(new URL('resolver-main.js', import.meta.url), {
      // libuv lets lookups have half of its threads.
      env: { ...Object.fromEntries(inherited), UV_THREADPOOL_SIZE: String(2 * this.capacity) },
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      detached: true,
    });
    child.on('message', ([key, answer]: [string, Answer]) => {
      if (child !== this.#child) return;
      this.#waiting.get(key)?.(answer);
      this.#waiting.delete(key);
      if (this.#waiting.size === 0)
        this.#idleTimer = setTimeout(() => this.#end(child), IDLE_MS).unref();
    });
    child.on('error', (error) => this.#end(child, messageOf(error)));
    child.on('exit', (code, signal) => this.#end(child, signal ?? `status ${code}`));
    return child;
  }

  #end(child: ChildProcess, cause?: string): void {
    if (child !== this.#child) return;
    this.#child = undefined;
    if (child.connected) child.disconnect();
    for (const resolve of this.#waiting.values())
      resolve({ error: `the process that looks up names ended: ${cause}` });
    this.#waiting.clear();
  }
}
