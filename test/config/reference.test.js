// The manual's examples, the JSON Schema, and certificates, which the largest example needs.
import { readFileSync } from 'node:fs';
import Ajv from 'ajv';
import t from 'tap';
import { parse } from 'yaml';
import { jsonSchema } from '#config/json-schema.js';
import { changeBetween } from '#config/model.js';
import { Pki } from '../support/certificates.js';
import { docExamples } from '../support/doc-examples.js';
import { AUTH_KEY, ikeGateway, ikeTunnel, IN_KEY, OUT_KEY, PSK, workspace } from './files.js';

const { directory, load, onlyMistake, warnings, write } = workspace(t);
const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
const examples = docExamples('docs/reference/configuration.md', { language: 'yaml' }).map(
  ({ code }) => code,
);
const schema = JSON.parse(read('espgate.schema.json'));

const ca = new Pki(`${directory}/pki`).authority('ca');
const hq = ca.issue('hq', { names: ['DNS:hq.example.com'] });
const FILES = {
  'hq.pem': hq.cert,
  'hq.key': hq.key,
  'hq.der': hq.der,
  'ca.pem': ca.cert,
  'ca.key': ca.key,
  'ca.crl': ca.crl().pem,
  'old.crl': ca.crl([], { days: [-9, -2] }).pem,
  'branch.psk': PSK,
  'out.key': OUT_KEY,
  'in.key': IN_KEY,
  ...Object.fromEntries(['out.auth', 'in.auth', 'out.ah', 'in.ah'].map((name) => [name, AUTH_KEY])),
};
for (const [name, content] of Object.entries(FILES)) write(name, content);

const CERTIFIED = { psk: undefined, cert: 'hq.pem', key: '{ file: hq.key }', ca: 'ca.pem' };
const certified = (keys) => ikeGateway({ ...CERTIFIED, ...keys });

t.test("the manual's examples load", async (t) => {
  const loaded = examples.map(
    (text) => load(text.includes('tunnels:') ? text : `${text}tunnels:`, { CLOUD_PSK: PSK }).config,
  );
  t.strictSame(
    loaded.map(({ tunnels }) => tunnels.map(({ name }) => name).join()),
    ['branch', 'branch,partner,cloud,lab', 'hq', '', 'lab'],
  );
  t.hasStrict(loaded[1].tunnels, [
    { keying: { credentials: { kind: 'psk' } } },
    {
      snat: { to: '10.200.0.5' },
      keying: { credentials: { chain: [hq.der] }, children: [{ rekey: { bytes: 1e11 } }] },
    },
    { interface: { name: 'cloud1', addresses: ['169.254.10.2/30'] } },
    { keying: { esp: 'aes128-sha256', ah: 'sha256', inbound: [{ spi: 0x1002 }, { spi: 0x2002 }] } },
  ]);
});

t.test('the JSON Schema', async (t) => {
  t.strictSame(schema, JSON.parse(JSON.stringify(jsonSchema())), 'is current (npm run schema)');
  const validate = new Ajv().compile(schema);
  for (const text of examples)
    t.ok(validate(parse(text)), 'accepts an example', validate.errors ?? {});
  for (const keys of [{ remot: 'a' }, { start: 'soon' }, { rekey: '1h' }, { psk: '{ fiel: a }' }]) {
    t.notOk(validate(parse(ikeGateway(keys))), `refuses ${JSON.stringify(keys)}`);
  }
});

t.test('the manual names every key', async (t) => {
  const keys = new Set();
  JSON.stringify(schema, (name, value) => {
    if (name === 'properties') for (const key of Object.keys(value)) keys.add(key);
    return value;
  });
  const page = read('docs/reference/configuration.md');
  t.ok(keys.has('tfc_padding'));
  t.strictSame(
    [...keys].filter((key) => !new RegExp(`[\`. ]${key}[\`:.]`).test(page)),
    [],
  );
});

t.test('certificates', async (t) => {
  const [first, second] = load(certified() + ikeTunnel(CERTIFIED, 'second')).config.tunnels;
  t.equal(first.keying.credentials, second.keying.credentials, 'are shared');
  const change = (keys) => changeBetween(first, load(certified(keys)).config.tunnels[0]);
  t.equal(change(), 'none');
  t.equal(change({ crl: 'ca.crl' }), 'credentials');
  t.strictSame(warnings(certified({ cert: 'hq.der', key: JSON.stringify(hq.key.toString()) })), []);
  t.match(warnings(certified({ local_id: 'other.example.com' })), [
    /local_id: .* fqdn "hq.example.com"/,
  ]);
  t.match(warnings(certified({ crl: 'old.crl' })), [/crl: the CRL of .* expired on/]);
  t.match(onlyMistake(certified({ ca: undefined })), 'ca is missing');
  t.match(
    onlyMistake(certified({ ca: '[ca.pem, absent.pem]' })),
    'lab.ca: absent.pem does not exist',
  );
  t.match(
    onlyMistake(certified({ ca: '[ca.pem, branch.psk]' })),
    /lab.ca: .*cannot be used.*\(file 2\)/,
  );
  t.match(onlyMistake(certified({ key: 'hq.key' })), 'write { file: PATH }');
  t.match(
    onlyMistake(certified({ key: '{ file: ca.key }' })),
    'lab.key: the private key cannot be used',
  );
});
