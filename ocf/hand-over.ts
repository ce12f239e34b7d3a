// Between the framework and one producer's queue: offering it as a batch, and taking it back.
import type { ReusableBatch } from './batch.js';
import type { Framework } from './framework.js';
import type { Registration } from './registration.js';
import type { Request } from './request.js';

type Answers = Pick<Framework, 'done'>;

/** Offers the waiting requests. Returns false if some are left that no answer will bring up again. */
export function handOver(registration: Registration, framework: Answers): boolean {
  const { waiting: batch, latecomers } = registration;
  const offered = batch.length;
  if (registration.isFull || registration.selfTests.size > 0) return true;
  if (registration.hasWithdrawn) return false;
  registration.held += offered;
  // What the producer dispatches during its call must not join the batch that it is reading.
  registration.waiting = latecomers;
  const taken = offer(registration, batch, framework);
  registration.waiting = batch;
  registration.held -= offered - taken;
  registration.requests += taken;
  batch.dropFirst(taken);
  if (latecomers.length > 0) {
    for (let index = 0; index < latecomers.length; index++) batch.push(latecomers.at(index));
    latecomers.clear();
  }
  if (taken === offered) return true;
  return (registration.isFull = registration.held > 0);
}

/** Returns how many of the requests the producer took, or failed. */
function offer(
  registration: Registration,
  batch: ReusableBatch<Request>,
  framework: Answers,
): number {
  try {
    const answer = registration.producer.process(batch);
    const taken = typeof answer === 'number' ? Math.min(answer >>> 0, batch.length) : batch.length;
    if (taken > 0 || registration.held > batch.length || registration.hasWithdrawn) return taken;
    throw new Error('it takes no request, though it holds none');
  } catch (error) {
    for (let index = 0; index < batch.length; index++) {
      if (batch.at(index).binding !== undefined) framework.done(batch.at(index), 'EIO');
    }
    registration.report(error);
    return batch.length;
  }
}

/** Requests that a producer had not taken when it left are untouched, and can go elsewhere. */
export function takeBack(registration: Registration, homeless: ReusableBatch<Request>): void {
  const { waiting } = registration;
  const count = waiting.length;
  registration.hasWithdrawn = false;
  for (let index = 0; index < count; index++) {
    const request = waiting.at(index);
    if (request.binding?.retired) {
      registration.pendingNs -= request.costNs;
      request.costNs = 0;
      request.binding.finish(request);
      homeless.push(request);
    } else {
      waiting.push(request);
    }
  }
  waiting.dropFirst(count);
}
