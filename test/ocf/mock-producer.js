import { isDeepStrictEqual } from 'node:util';
import { perform } from '#drivers/software/operations.js';
import { ALL_ALGORITHMS } from '#ocf/algorithms.js';
import { stateOf } from '#ocf/producer.js';
import { Request } from '#ocf/request.js';
import { withTestKeys } from '#ocf/self-test-steps.js';

export const GCM = { mode: 'aead', aead: 'aes-gcm', key: Buffer.alloc(16, 7), tagBytes: 16 };

/** Does the self-tests in the mock's place, which hears nothing of them. */
function passingSelfTests(mock) {
  const isTest = (params) => params?.mode && isDeepStrictEqual(params, withTestKeys(params));
  return Object.assign(Object.create(mock), {
    newSession: (params) => (isTest(params) ? params : mock.newSession(params)),
    freeSession: (state) => isTest(state) || mock.freeSession(state),
    process(batch) {
      if (batch.at(0).session) return mock.process(batch);
      for (let index = 0; index < batch.length; index++) {
        mock.framework.done(batch.at(index), perform(stateOf(batch.at(index)), batch.at(index)));
      }
    },
  });
}

/** Records what the framework asks of it. With `holds`, the test answers the requests in `held`. */
export class MockProducer {
  opened = [];
  freed = [];
  batches = [];
  held = [];

  constructor(framework, { name = 'mock', hardware = true, holds = false, algorithms } = {}) {
    Object.assign(this, { framework, name, hardware, holds });
    this.id = framework.addProducer(passingSelfTests(this));
    framework.register(this.id, algorithms ?? ALL_ALGORITHMS);
  }

  newSession(params) {
    this.opened.push(params);
    return params;
  }

  freeSession(state) {
    this.freed.push(state);
  }

  process(batch) {
    const requests = Array.from({ length: batch.length }, (_, index) => batch.at(index));
    this.batches.push(requests.map(({ opaque }) => opaque));
    if (this.holds) this.held.push(...requests);
    else for (const request of requests) this.framework.done(request, 'ok');
  }
}

/** Logs each callback as "label status", and retries on EAGAIN as a consumer should. */
export class Consumer {
  log = [];

  constructor(framework) {
    this.framework = framework;
  }

  send(session, label, fields) {
    const request = new Request(new Uint8Array(64), this.#callback, label);
    this.framework.dispatch(Object.assign(request, { session }, fields));
    return request;
  }

  #callback = (request) => {
    this.log.push(`${request.opaque} ${request.status}`);
    if (request.status === 'EAGAIN') this.framework.dispatch(request);
  };
}
