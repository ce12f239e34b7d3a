// The Configuration payload of a client or a server that has authenticated.
import assert from 'node:assert/strict';
import { isIP } from 'node:net';
import {
  MAX_DNS_DOMAINS,
  MAX_DNS_SERVERS,
  readAddressRequest,
  readAssignment,
  replyPayload,
  requestPayload,
} from '#ipsec/ike/message/cp-payload.js';
import { IkeError } from '#ipsec/ike/message/errors.js';

const received = (body) => ({ all: () => [body] });

export function seeds() {
  const addresses = ['10.99.0.1', 'fd99::1'];
  const dns = { servers: ['10.1.0.53', 'fd00:1::53'], domains: ['corp.example', 'a.test,b.test'] };
  const request = requestPayload({ families: [4, 6], addresses, takesDomains: true });
  return [request, replyPayload({ addresses, dns })].map(({ body }) => body);
}

export function fuzz(input) {
  let request, assignment;
  try {
    [request, assignment] = [readAddressRequest(received(input)), readAssignment(received(input))];
  } catch (error) {
    if (error instanceof IkeError) return;
    throw error;
  }
  const { addresses, dns } = assignment;
  assert.ok([...(request?.addresses ?? []), ...addresses, ...dns.servers].every(isIP));
  assert.ok(dns.domains.every((domain) => /^\w[\w.-]*$/.test(domain)));
  assert.ok(dns.servers.length <= MAX_DNS_SERVERS && dns.domains.length <= MAX_DNS_DOMAINS);
  assert.deepEqual(readAssignment(received(replyPayload(assignment).body)), assignment);
}
