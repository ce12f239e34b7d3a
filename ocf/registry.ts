// The producers, what each can do, and which of them is a session's primary.
import type { AlgorithmName, SessionParams } from './algorithms.js';
import { Binding } from './binding.js';
import type { Producer } from './producer.js';
import { Registration } from './registration.js';
import type { ErrorListener } from './registration.js';
import { SelfTest } from './self-test.js';
import { Candidate, Suite } from './suite.js';
import type { Balance } from './suite.js';

export type ProducerId = number;

export interface ProducerListing {
  name: string;
  hardware: boolean;
  /** Sessions that it serves now. */
  sessions: number;
  /** Requests that it has been given so far. */
  requests: number;
}

export class Registry {
  /** Indexed by id. A producer that has left stays here with no algorithms. */
  readonly registrations: Registration[] = [];
  /** These stand in for a producer when a session is split between two. */
  readonly virtual: Registration;
  readonly virtualOnHardware: Registration;
  /** Rises whenever a producer offers more, so that each session looks once for a better one. */
  epoch = 0;
  readonly #suites = new Map<string, Suite>();

  constructor(
    readonly balance: Balance,
    newVirtual: (hardwareOnly: boolean) => Producer,
    private readonly onSelfTestEnd: () => void,
    private readonly onError?: ErrorListener,
  ) {
    this.virtual = new Registration(newVirtual(false), onError);
    this.virtualOnHardware = new Registration(newVirtual(true), onError);
  }

  add(producer: Producer): ProducerId {
    return this.registrations.push(new Registration(producer, this.onError)) - 1;
  }

  register(id: ProducerId, algorithms: readonly AlgorithmName[]): void {
    const registration = this.byId(id);
    const { name } = registration.producer;
    if (this.#present().some((other) => other !== registration && other.producer.name === name)) {
      throw new Error(`a crypto producer named ${name} is already registered`);
    }
    for (const algorithm of algorithms) registration.algorithms.add(algorithm);
    this.epoch++;
    this.#rankAgain();
  }

  unregister(id: ProducerId, algorithms?: readonly AlgorithmName[]): void {
    const registration = this.byId(id);
    for (const name of algorithms ?? registration.algorithms) registration.algorithms.delete(name);
    registration.hasWithdrawn = true;
    for (const binding of registration.bindings) {
      if (!registration.offers(binding.candidate.algorithms)) binding.retire();
    }
    for (const test of registration.selfTests) {
      if (!registration.offers(test.candidate.algorithms)) test.abandon();
    }
    for (const suite of this.#suites.values()) suite.forgetSelfTest(registration);
    this.#openWaiting(registration);
    this.#rankAgain();
  }

  suiteOf(params: SessionParams, hardwareOnly: boolean): Suite {
    const name = Suite.nameOf(params, hardwareOnly);
    let suite = this.#suites.get(name);
    if (suite === undefined) {
      this.#suites.set(name, (suite = new Suite(params, hardwareOnly)));
      suite.rank(this.#present(), this.balance);
    }
    return suite;
  }

  /**
   * Opens the session on the best producer that takes it, or says why none did.
   * Returns `current` if no producer ahead of it does.
   */
  bind(suite: Suite, params: SessionParams, current?: Binding): Binding | Error {
    if (this.balance === 'sessions' && current?.registration.producer.hardware) return current;
    let cause: unknown;
    for (const candidate of this.#candidatesFor(suite, params)) {
      if (candidate.registration === current?.registration) return current;
      try {
        const binding = this.open(candidate, params);
        if (binding) return binding;
      } catch (error) {
        cause = error;
      }
    }
    const waiting = current ? undefined : waitForSelfTest(suite, params);
    if (waiting) return waiting;
    const kind = suite.hardwareOnly ? 'hardware crypto producer' : 'crypto producer';
    const attached = this.#present().map(
      (each) => each.producer.name + (suite.hasRefused(each) ? ', which failed its self-test' : ''),
    );
    return new Error(
      `no ${kind} takes ${suite.algorithms.join(' with ')} (attached: ${attached.join(', ') || 'none'})`,
      { cause },
    );
  }

  /** Undefined if the producer declines, or has failed its self-test. */
  open(candidate: Candidate, params: SessionParams): Binding | undefined {
    const state = this.#newState(candidate, params);
    return state === undefined ? undefined : new Binding(candidate, state);
  }

  /** The algorithms that only it offers and that a session uses, even one that has yet to move to it. */
  neededFrom(id: ProducerId): AlgorithmName[] {
    const registration = this.byId(id);
    const inUse = [...this.#suites.values()].filter(({ sessions }) => sessions > 0);
    const others = this.registrations.filter((other) => other !== registration);
    const needs = (suite: Suite, name: AlgorithmName): boolean =>
      suite.algorithms.includes(name) &&
      !others.some((other) => other.algorithms.has(name) && !suite.hasRefused(other));
    return [...registration.algorithms].filter((name) => inUse.some((suite) => needs(suite, name)));
  }

  list(): ProducerListing[] {
    return this.#present().map(({ producer: { name, hardware }, bindings, requests }) => ({
      name,
      hardware,
      sessions: bindings.size,
      requests,
    }));
  }

  byId(id: ProducerId): Registration {
    const registration = this.registrations[id];
    if (!registration) throw new RangeError(`no crypto producer has the id ${id}`);
    return registration;
  }

  /** The only way to a producer. */
  #newState(candidate: Candidate, params: SessionParams): unknown {
    const { producer } = candidate.registration;
    if (!producer.relays) {
      if (candidate.selfTest === 'due') this.#startSelfTest(candidate, params);
      if (candidate.selfTest === 'due' || candidate.selfTest === 'failed') return undefined;
    }
    return producer.newSession(params);
  }

  /** A session that the producer still declines after its last test moves, as if it had left. */
  #openWaiting(registration: Registration): void {
    for (const [binding, params] of registration.unopened) {
      try {
        const state = this.#newState(binding.candidate, params);
        if (state !== undefined) binding.open(state);
      } catch {
        // The same as declining.
      }
    }
    if (registration.selfTests.size > 0) return;
    for (const binding of registration.unopened.keys()) binding.retire();
  }

  #startSelfTest(candidate: Candidate, params: SessionParams): void {
    let isLate = false;
    const test = SelfTest.open(candidate, params, (problem) => {
      if (problem) this.#refuse(candidate, problem);
      else candidate.selfTest = 'passed';
      if (!isLate) return;
      // The test's session may have taken the producer's last place from a real one.
      this.#openWaiting(candidate.registration);
      candidate.skips = 0;
      this.epoch++;
      this.onSelfTestEnd();
    });
    if (!test) return;
    candidate.selfTest = 'running';
    test.advance();
    isLate = true;
  }

  /** Its sessions move as if it had left, and their requests are untouched. */
  #refuse(candidate: Candidate, cause: Error): void {
    const { registration, algorithms } = candidate;
    candidate.selfTest = 'failed';
    for (const binding of registration.bindings) {
      if (binding.candidate !== candidate) continue;
      binding.retire();
      registration.hasWithdrawn = true;
    }
    this.#rankAgain();
    const message = `it failed its self-test for ${algorithms.join(' with ')}, and is not used for that`;
    registration.reportLoudly(new Error(`${message}: ${cause.message}`, { cause }));
  }

  /** Hardware, then a split that puts at least one half on hardware, then software. */
  *#candidatesFor(suite: Suite, params: SessionParams): Generator<Candidate> {
    const isHardware = ({ registration }: Candidate): boolean => registration.producer.hardware;
    const hardware = suite.ranked.filter(isHardware);
    if (this.balance === 'sessions') {
      hardware.sort((a, b) => a.registration.bindings.size - b.registration.bindings.size);
    }
    yield* hardware;
    // Split, it would take two places on a producer that will soon have room for it whole.
    const mayWait = hardware.some(hasPlaceAfterTest);
    if (params.mode === 'cipher-mac' && !mayWait && this.#isWorthSplitting(suite)) {
      yield new Candidate(
        suite.hardwareOnly ? this.virtualOnHardware : this.virtual,
        suite.algorithms,
      );
    }
    yield* suite.ranked.filter((each) => !isHardware(each));
  }

  #isWorthSplitting({ algorithms, hardwareOnly, ranked }: Suite): boolean {
    const isOnHardware = (name: AlgorithmName): boolean =>
      this.registrations.some((each) => each.producer.hardware && each.algorithms.has(name));
    if (hardwareOnly) return algorithms.every(isOnHardware);
    return ranked.length === 0 || algorithms.some((name) => name !== 'null' && isOnHardware(name));
  }

  #rankAgain(): void {
    const present = this.#present();
    for (const suite of this.#suites.values()) suite.rank(present, this.balance);
  }

  /** Hardware first, and then as they were added. */
  #present(): Registration[] {
    return this.registrations
      .filter(({ algorithms, keyKinds }) => algorithms.size + keyKinds.size > 0)
      .sort((a, b) => Number(b.producer.hardware) - Number(a.producer.hardware));
  }
}

/** For a session that no producer takes now: the place of a self-test that is under way. */
function waitForSelfTest({ ranked }: Suite, params: SessionParams): Binding | undefined {
  const candidate = ranked.find(hasPlaceAfterTest);
  if (!candidate) return undefined;
  const binding = new Binding(candidate, undefined);
  candidate.registration.unopened.set(binding, params);
  return binding;
}

function hasPlaceAfterTest({ registration }: Candidate): boolean {
  return registration.unopened.size < registration.selfTests.size;
}
