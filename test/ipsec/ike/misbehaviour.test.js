// A peer that misbehaves. Each refusal leaves the SAD as it was.
import t from 'tap';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { hex, NONE, range, udp } from '../support/packets.js';
import {
  assertAgreement,
  CLASSIC,
  G,
  HYBRID,
  P,
  problemOf,
  psk,
  rekey,
  spisOf,
  startEnd,
  startPair,
  stateOf,
} from './support/pair.js';
import {
  AUTH,
  bodyOf,
  connectScript,
  CREATE,
  DELETE_IKE_SA,
  deleteOf,
  errorsOf,
  ikeProposal,
  INFO,
  INIT,
  INTERMEDIATE,
  keyShare,
  notify,
  Script,
  selectors,
  startScript,
  Type,
} from './support/script.js';
import { World } from './support/world.js';

const [INVALID_SYNTAX, AUTHENTICATION_FAILED, TS_UNACCEPTABLE] = [7, 24, 38];

function realWorld() {
  return new World().withRealKeyExchange();
}

t.test('a script that behaves is accepted in either role', async (t) => {
  t.equal(stateOf(connectScript({}, realWorld()).g), 'up');
  const { g, script } = startScript({ child: { start: 'now' } }, realWorld());
  script.answerInit();
  script.respond(script.read(), script.authPayloads());
  t.equal(stateOf(g), 'up');
});

t.test("an inner source outside the peer's selectors is dropped", async (t) => {
  const { world, g, p } = startPair();
  t.ok(world.reaches(p, p.host, g, g.host));
  // P's engine is made to send anything, with the keys that IKE gave it.
  const [child] = p.engine.childrenOf('tunnel');
  const anywhere = [{ ...child.policy.local[0], first: 0n, last: 0xffffffffn }];
  p.engine.replacePolicy(child.policy, { ...child.policy, local: anywhere });
  child.coversPolicy = true;
  p.process('output', udp({ from: '10.9.9.9', to: g.host }));
  world.run(100);
  t.same([g.delivered.length, g.losses, g.installs], [1, { selector_mismatch: 1 }, 1]);
});

t.test('selectors that the peer is not configured for are refused', async (t) => {
  const { g, script } = connectScript();
  const request = script.childPayloads(0x2000).with(-2, selectors(Type.tsi, '10.9.0.0/24'));
  t.same([errorsOf(script.request(CREATE, request)), g.installs], [[TS_UNACCEPTABLE], 1]);
});

t.test("one tunnel's key does not work with another's identity", async (t) => {
  const world = new World();
  const g = world.site(G.address);
  for (const [name, subnet] of Object.entries({
    alice: P.subnet,
    bob: '10.3.0.0/24',
    any: '10.0.0.0/8',
  })) {
    const remoteId = name === 'any' ? name : parseIdentity(name);
    g.connect({
      name,
      isOpen: true,
      remoteId,
      ...psk(name),
      children: [{ local: [G.subnet], remote: [subnet], start: 'wait' }],
    });
  }
  const attempt = (name, secret) => {
    const script = Object.assign(new Script(world), {
      secret,
      identity: Buffer.from(`\x02\0\0\0${name}`),
    });
    script.init();
    return errorsOf(script.request(AUTH, script.authPayloads()));
  };
  t.same(attempt('alice', 'bob'), [AUTHENTICATION_FAILED]);
  t.same(attempt('alice', 'any'), [AUTHENTICATION_FAILED]);
  t.same(
    attempt('bob', 'bob'),
    [TS_UNACCEPTABLE],
    "nor does its own identity get the other's subnet",
  );
  t.equal(g.installs, 0);
  t.same([attempt('alice', 'alice'), g.installs], [[], 1]);
});

t.test('an altered IKE_SA_INIT is noticed, in either direction', async (t) => {
  const { world: model } = startPair(CLASSIC);
  for (const index of [0, 1]) {
    const { kind, bytes } = model.sent[index];
    const places = range(bytes.length).filter((at) => at < 28 || at % 4 === 3);
    const isAccepted = (at) => {
      const world = new World();
      world.fate = (datagram) => {
        if (datagram.kind === kind)
          datagram.bytes = datagram.bytes.map((byte, each) => byte ^ (each === at));
        return [10];
      };
      const [p, g] = ['p', 'g'].map((name) => startEnd(world, name, CLASSIC));
      world.run(200);
      return (index === 0 ? p : g).installs > 0;
    };
    t.ok(isAccepted(bytes.length), 'an unaltered one is taken');
    t.same(places.filter(isAccepted), [], kind);
  }
});

t.test('reflected and replayed messages change nothing', async (t) => {
  const pair = startPair();
  const { world, g, p } = pair;
  for (const site of [g, p]) {
    site.connection.rekey(() => {});
    world.run(12_000);
  }
  const before = [spisOf(g), g.installs, p.installs];
  for (const { bytes, local, remote } of [...world.sent]) {
    world.deliver({ bytes, local, remote });
    world.deliver({ bytes, local: remote, remote: local });
    world.run(50);
  }
  world.run(31_000);
  t.same([spisOf(g), g.installs, p.installs], before);
  assertAgreement(pair);
});

t.test('a mirror cannot make us authenticate to ourselves', async (t) => {
  const world = new World();
  const everything = ['0.0.0.0/0'];
  world.fate = ({ bytes, local, remote }) => {
    world.after(10, () => world.deliver({ bytes, local: remote, remote: local }));
    return [];
  };
  const g = startEnd(world, 'g', {
    remoteId: 'any',
    child: { local: everything, remote: everything },
  });
  world.run(60_000);
  t.same([g.installs, problemOf(g).code], [0, 'no_answer']);
});

t.test('a responder that sends our own AUTH back is refused, and told', async (t) => {
  const { g, script } = startScript({ remoteId: 'any', child: { start: 'now' } });
  script.answerInit();
  const request = script.read();
  const echo = [
    [Type.idr, bodyOf(request, Type.idi)],
    [Type.auth, bodyOf(request, Type.auth)],
  ];
  script.respond(request, [...echo, ...script.authPayloads().slice(2)]);
  t.same([errorsOf(script.read()), g.installs, g.reserved.size], [[AUTHENTICATION_FAILED], 0, 0]);
});

t.test(
  'an AUTH payload that is missing, empty, short or of another method is refused',
  async (t) => {
    const changes = [
      () => [],
      (body) => [body.subarray(0, 4)],
      (body) => [body.subarray(0, -1)],
      ...[0, 1, 13, 14].map((method) => (body) => [body.with(0, method)]),
    ];
    for (const change of changes) {
      const { g, script } = startScript();
      script.init();
      const [id, [, auth], ...child] = script.authPayloads();
      const response = script.request(AUTH, [
        id,
        ...change(auth).map((body) => [Type.auth, body]),
        ...child,
      ]);
      t.same([response.length, errorsOf(response)], [1, [AUTHENTICATION_FAILED]]);
      t.same(
        [script.request(AUTH, script.authPayloads()), g.installs],
        [undefined, 0],
        'with no second try',
      );
    }
  },
);

t.test('an invalid public value is refused', async (t) => {
  for (const value of [Buffer.alloc(32), hex('01'.padEnd(64, '0')), Buffer.alloc(31, 9), NONE]) {
    const first = startScript({}, realWorld());
    t.equal(first.script.init(first.script.initPayloads().with(1, keyShare(value))), undefined);

    const second = startScript({ child: { start: 'now' } }, realWorld());
    second.script.answerInit((payloads) => payloads.with(1, keyShare(value)));
    t.equal(second.script.read(), undefined);
    for (const { g } of [first, second])
      t.same([problemOf(g).code, g.installs], ['invalid_public_value', 0]);

    const { g, script } = connectScript({}, realWorld());
    const response = script.request(CREATE, script.childPayloads(0x2000).with(2, keyShare(value)));
    t.same([errorsOf(response), g.installs, g.reserved.size], [[INVALID_SYNTAX], 1, 0]);
  }
});

t.test('an ML-KEM ciphertext of the wrong length in a rekey deletes the IKE SA', async (t) => {
  const { world, g, p } = startPair(HYBRID, HYBRID, realWorld());
  const { perform } = world;
  world.perform = (operation) => {
    const outcome = perform(operation);
    if (operation.kind === 'exchange-answer' && operation.group === 'mlkem768')
      outcome.result.publicValue = outcome.result.publicValue.subarray(1);
    return outcome;
  };
  rekey(g);
  world.run(200);
  t.same(
    [g, p].map((site) => [problemOf(site).code, site.ike.inventory.sas, site.installed.size]),
    [
      ['invalid_public_value', 0, 0],
      ['waiting_for_peer', 0, 0],
    ],
  );
});

t.test('nothing but IKE_AUTH is served before authentication', async (t) => {
  for (const exchange of [CREATE, INFO, INTERMEDIATE]) {
    const { g, script } = startScript();
    script.init();
    t.same(errorsOf(script.request(exchange, script.childPayloads(0x2000))), [INVALID_SYNTAX]);
    t.same([g.installs, g.reserved.size, g.policyRequests], [0, 0, []]);
  }
});

t.test('a responder that asks for a Child SA in place of authenticating gets none', async (t) => {
  const { world, g, script } = startScript({ child: { start: 'now' } });
  script.answerInit();
  const request = script.read();
  t.equal(script.request(CREATE, script.childPayloads(0x2000)), undefined);
  script.respond(request, script.authPayloads().toSpliced(1, 1));
  world.run(100);
  t.same([g.installs, g.reserved.size], [0, 0]);
});

t.test('an unauthenticated Delete or error notice is ignored', async (t) => {
  const { world, g, script } = connectScript();
  const forger = new Script(new World(2));
  Object.assign(forger, { spis: script.spis, keys: { out: Buffer.alloc(36) } });
  for (const payload of [
    DELETE_IKE_SA,
    deleteOf(0x1000),
    notify(4),
    notify(INVALID_SYNTAX),
    notify(AUTHENTICATION_FAILED),
  ]) {
    for (const fields of [
      { exchange: INFO, id: 2 },
      { exchange: INFO, id: 0, isResponse: true },
      { exchange: INIT, id: 0, isResponse: true },
    ]) {
      script.send(forger.plain(fields, [payload]));
      script.send(forger.seal(fields, [payload]));
    }
  }
  world.run(100);
  t.same([stateOf(g), g.installed.size, script.inbox, g.ike.counters.bad_icv], ['up', 1, [], 5]);
  script.request(INFO, [DELETE_IKE_SA]);
  t.equal(g.installed.size, 0, 'though the same from the peer is obeyed');
});

t.test('a forged refusal of IKE_SA_INIT does not stop the real answer', async (t) => {
  const { g, script } = startScript({ child: { start: 'now' } });
  const request = script.read();
  Object.assign(script, { spis: request.bytes.subarray(0, 16), isInitiator: false });
  script.send(script.plain({ exchange: INIT, id: 0, isResponse: true }, [notify(14)]));
  script.inbox.push(request.bytes);
  script.answerInit();
  script.respond(script.read(), script.authPayloads());
  t.equal(stateOf(g), 'up');
});

t.test('an unknown payload is refused only if it is critical', async (t) => {
  const { g, script } = connectScript();
  t.same(errorsOf(script.request(INFO, [[200, NONE, 0x80], DELETE_IKE_SA])), [1]);
  t.same(errorsOf(script.request(INFO, [[200, NONE], notify(9999), [43, NONE, 0x80]])), []);
  t.equal(stateOf(g), 'up');
});

t.test(
  'an IKE SA that has been rekeyed makes no more SAs, and goes without a Delete too',
  async (t) => {
    const { world, g, script } = connectScript();
    const request = [ikeProposal(script.random(8)), ...script.childPayloads(1).slice(1, 3)];
    t.same(errorsOf(script.request(CREATE, request)), []);
    t.same(
      errorsOf(script.request(CREATE, request)),
      [43],
      'the old one is good for no second rekey',
    );
    t.same(errorsOf(script.request(CREATE, script.childPayloads(0x2000))), [43]);
    world.run(61_000);
    t.same([g.ike.inventory.sas, g.installs], [0, 1]);
  },
);

t.test('a peer cannot have more than 1024 Child SAs', async (t) => {
  const { g, script } = connectScript();
  const request = script.childPayloads(0x2000);
  const errors = range(1030).flatMap(() => errorsOf(script.request(CREATE, request)));
  t.same([g.installed.size, new Set(errors)], [1024, new Set([35])]);
});
