// What a client makes of a server's Configuration payload.
import t from 'tap';
import { readAssignment } from '#ipsec/ike/message/cp-payload.js';
import { hex, range, u16 } from '../support/packets.js';
import { join } from './support/script.js';

const attribute = (type, value) => join(u16(type), u16(value.length), value);
const read = (...parts) => readAssignment({ all: () => [join(hex('02000000'), ...parts)] });
const domainsOf = (...texts) => read(...texts.map((text) => attribute(25, text))).dns.domains;

t.test('a list of domains in one attribute is split', async (t) => {
  t.strictSame(domainsOf('Corp.Example., lab.example;x.test y.test\0', 'corp.example'), [
    ...['corp.example', 'lab.example', 'x.test', 'y.test'],
  ]);
});

t.test('text that is no domain name is passed over', async (t) => {
  const texts = ['', '.', '~.', '--help', 'a\nnameserver', '$(id)', 'a/b', 'a..b', 'a'.repeat(64)];
  t.strictSame(domainsOf(...texts, 'ok.test'), ['ok.test']);
});

t.test(
  'unknown attributes, the reserved bit and values of a wrong length do no harm',
  async (t) => {
    const parts = [
      [28_672, '01'],
      [1, '0a63'],
      [0x8001, '0a630007'],
      [1, '0a630008'],
      [3, '00000000'],
    ];
    t.strictSame(read(...parts.map(([type, value]) => attribute(type, hex(value)))), {
      addresses: ['10.99.0.7'],
      dns: { servers: [], domains: [] },
    });
  },
);

t.test('limits', async (t) => {
  const servers = range(20, 1).map((last) => attribute(3, Buffer.of(10, 0, 0, last)));
  t.equal(read(...servers).dns.servers.length, 8);
  t.equal(domainsOf(...range(100).map((index) => `d${index}.test`)).length, 64);
  t.throws(() => domainsOf(...range(1025).map(() => 'a')), /too many configuration attributes/);
  t.throws(() => read(hex('0001 0004 0a63')), /a wrong length in the Configuration payload/);
});
