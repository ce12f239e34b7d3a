// The life of a tunnel between two sites in memory, the same on every run up to the one message
// that a target changes. It fails if either site logs an error, or holds anything in the end.
import assert from 'node:assert/strict';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { assertCleanEnd, startEnd } from '../../ipsec/ike/support/pair.js';
import { World } from '../../ipsec/ike/support/world.js';
import { load } from '../../ipsec/pki/support.js';
import { peer, root, us } from './pki.js';

const MAX_REMEMBERED = 1000;
/** Long enough for a retransmission, or a first retry. */
const AFTERMATH_MS = 3000;

const proposals = (protocol, ...texts) => texts.map((text) => proposalOf(protocol, text));
const both = (settings) => ({ g: settings, p: settings });

export const SCENARIOS = [
  both({}),
  both({
    proposals: proposals('ike', 'aes128-sha256-prfsha256-x25519-ke1_mlkem768'),
    encap: 'udp',
    child: { proposals: proposals('esp', 'aes128-sha256-x25519-ke1_ecp256-esn'), ipcomp: true },
  }),
  {
    g: {
      credentials: load(us, [root]),
      localId: parseIdentity('192.0.2.1'),
      proposals: proposals('ike', 'aes128gcm16-prfsha256-ecp256-x25519'),
    },
    p: {
      credentials: load(peer, [root]),
      localId: parseIdentity('198.51.100.1'),
      proposals: proposals('ike', 'aes128gcm16-prfsha256-x25519'),
    },
  },
  {
    g: { child: { mode: 'transport', ...ends('192.0.2.1/32', '198.51.100.1/32') } },
    p: { child: { mode: 'transport', ...ends('198.51.100.1/32', '192.0.2.1/32') } },
  },
];

function ends(local, remote) {
  return { local: [local], remote: [remote] };
}

const remembered = new Map();

/** Public-key work would take most of the time, and its results would differ between runs. */
function performOnce(operation) {
  const key = JSON.stringify(operation, function (name, value) {
    return this[name] instanceof Uint8Array ? Buffer.from(this[name]).toString('base64') : value;
  });
  const outcome = remembered.get(key) ?? structuredClone(performKeyOperation(operation));
  if (remembered.size < MAX_REMEMBERED) remembered.set(key, outcome);
  return structuredClone(outcome);
}

/** `prepare` gets the world first. The conversation ends soon after `isOver` holds. */
export function converse(scenario, prepare, isOver = () => false) {
  const world = new World();
  world.perform = performOnce;
  prepare(world);
  const [p, g] = ['p', 'g'].map((name) => startEnd(world, name, scenario[name]));
  const steps = [
    () => {},
    () => g.connection.rekey(() => {}),
    () => p.connection.rekey(() => {}),
    () => g.connection.restart(),
  ];
  for (const step of steps) {
    step();
    world.run(AFTERMATH_MS);
    if (isOver()) return assertCleanEnd({ world, g, p });
    const { state, problem } = g.connection.report();
    assert.equal(state, 'up', problem?.reason);
  }
}
