// A producer on a C library: one call into its addon for each batch.
import type { SessionParams } from '../../ocf/algorithms.js';
import type { Framework } from '../../ocf/framework.js';
import { Layout } from '../../ocf/layout.js';
import { stateOf } from '../../ocf/producer.js';
import type { Batch, Cost, Producer } from '../../ocf/producer.js';
import type { Request, Status } from '../../ocf/request.js';
import { measureCost } from '../measure.js';
import { loadAddon } from '../native/load.js';
import { cipherName, digestName } from '../openssl-names.js';
import { perform } from '../software/operations.js';
import { DESCRIPTOR_INTS, hasSucceeded, readStatus, writeDescriptor } from './addon.js';
import type { BatchAddon, SessionTable } from './addon.js';

const MAX_REQUESTS_PER_CALL = 256;
/** Enough to fill the lanes of a multi-buffer library. */
const MEASURED_BATCH = 16;

type NameAndKey = readonly [name: string, key: Uint8Array];
const LEFT_OUT: NameAndKey = ['', new Uint8Array(0)];

interface State {
  readonly slot: number;
  readonly params: SessionParams;
}

export class BatchProducer implements Producer<State> {
  readonly hardware = true;
  readonly #framework: Pick<Framework, 'done'>;
  readonly #addon: BatchAddon;
  readonly #table: SessionTable;
  readonly #descriptors = new Int32Array(MAX_REQUESTS_PER_CALL * DESCRIPTOR_INTS);

  constructor(
    readonly name: string,
    framework: Pick<Framework, 'done'>,
    module = '',
  ) {
    this.#framework = framework;
    this.#addon = loadAddon<BatchAddon>(name);
    this.#table = this.#addon.newTable(module);
  }

  newSession(params: SessionParams): State {
    const { ivBytes, tagBytes } = new Layout(params);
    const halves = [...cipherOf(params), ...hmacOf(params)] as const;
    return { slot: this.#addon.newSession(this.#table, ...halves, ivBytes, tagBytes), params };
  }

  freeSession({ slot }: State): void {
    this.#addon.freeSession(this.#table, slot);
  }

  cost(params: SessionParams): Cost {
    const state = this.newSession(params);
    const descriptors = new Int32Array(MEASURED_BATCH * DESCRIPTOR_INTS);
    const cost = measureCost(params, MEASURED_BATCH, (requests) => {
      requests.forEach((request, index) =>
        writeDescriptor(descriptors, index, state.slot, request),
      );
      return () => this.#addon.run(this.#table, requests[0].buffer, descriptors, requests.length);
    });
    this.freeSession(state);
    return cost;
  }

  process(batch: Batch<Request>): void {
    for (let first = 0; first < batch.length;) first += this.#runOnOneBuffer(batch, first);
  }

  /** Runs the requests from `first` on for as long as they share a buffer, and counts them. */
  #runOnOneBuffer(batch: Batch<Request>, first: number): number {
    const descriptors = this.#descriptors;
    const { buffer } = batch.at(first);
    const limit = Math.min(batch.length - first, MAX_REQUESTS_PER_CALL);
    let count = 0;
    for (; count < limit; count++) {
      const request = batch.at(first + count);
      if (request.buffer !== buffer) break;
      writeDescriptor(descriptors, count, stateOf<State>(request).slot, request);
    }
    this.#addon.run(this.#table, buffer, descriptors, count);
    for (let index = 0; index < count; index++) {
      const request = batch.at(first + index);
      // With the usual status spelt out, the compiler drops the tests for the others.
      if (hasSucceeded(descriptors, index)) this.#framework.done(request, 'ok');
      else this.#framework.done(request, readStatus(descriptors, index) ?? runInSoftware(request));
    }
    return count;
  }
}

function runInSoftware(request: Request): Status {
  return perform(stateOf<State>(request).params, request);
}

function cipherOf(params: SessionParams): NameAndKey {
  if ('aead' in params) return [cipherName(params.aead, params.key), params.key];
  if (!('cipher' in params) || params.cipher === 'null') return LEFT_OUT;
  return [cipherName(params.cipher, params.key), params.key];
}

function hmacOf(params: SessionParams): NameAndKey {
  return 'mac' in params ? [digestName(params.mac), params.macKey] : LEFT_OUT;
}
