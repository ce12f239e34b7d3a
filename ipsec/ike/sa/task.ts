// An exchange is a generator, so it reads from top to bottom, and yet runs only when a message,
// a timer or a crypto result steps it. Cancelling it runs its `finally` blocks.

type Wait<Value = unknown> = (
  resume: (value: Value) => void,
  fail: (error: unknown) => void,
) => void;

interface Cleanup {
  run(): void;
}

export type Task<Result = void> = Generator<Wait | Cleanup, Result, unknown>;

/** Suspends the task until `start` calls one of its arguments. */
export function* waitFor<Value>(start: Wait<Value>): Task<Value> {
  return (yield start) as Value;
}

/** A `finally` around the whole task, for what is passed from one of its functions to another. */
export function* atEnd(run: () => void): Task {
  yield { run };
}

export class TaskRunner {
  readonly #cleanups: Cleanup[] = [];
  #isStepping = false;
  #isOver = false;

  /** `onEnd` gets what the task threw, if anything. It is not called after `cancel`. */
  constructor(
    private readonly task: Task,
    private readonly onEnd: (error?: unknown) => void,
  ) {}

  start(): void {
    this.#step(() => this.task.next());
  }

  /** A task that cancels itself runs on to its next wait. */
  cancel(): void {
    this.#isOver = true;
    if (this.#isStepping) return;
    this.task.return();
    this.#cleanUp();
  }

  #step(advance: () => ReturnType<Task['next']>): void {
    if (this.#isOver) return;
    let result: ReturnType<Task['next']>;
    this.#isStepping = true;
    try {
      result = advance();
    } catch (error) {
      return this.#end(error);
    } finally {
      this.#isStepping = false;
    }
    if (typeof result.value === 'object') this.#cleanups.push(result.value);
    if (this.#isOver) return this.cancel();
    if (result.done) return this.#end();
    if (typeof result.value === 'object') return this.#step(() => this.task.next());
    const fail = (error: unknown): void => this.#step(() => this.task.throw(error));
    try {
      result.value((value) => this.#step(() => this.task.next(value)), fail);
    } catch (error) {
      fail(error);
    }
  }

  #cleanUp(): void {
    for (const cleanup of this.#cleanups.splice(0)) cleanup.run();
  }

  #end(error?: unknown): void {
    this.#cleanUp();
    if (this.#isOver) return;
    this.#isOver = true;
    this.onEnd(error);
  }
}
