// Our YAML: the input is a file, one that it may include, and a secret.
import { ConfigError } from '#config/diagnostic.js';
import { loadConfig } from '#config/load.js';
import { docExamples } from '../../support/doc-examples.js';
import { joinParts, partsOf } from '../support/input.js';
import { crl, peer, root } from '../support/pki.js';
import { confined, scratchFile } from '../support/scratch.js';

const KEY = `0x${'a1b2c3d4'.repeat(4)}`;
const EVERYTHING = `control: control.sock
metrics: 127.0.0.1:9464
log: { level: info, format: json }
interface: { name: esp0, offload: true }
crypto: { drivers: [openssl, software] }
include: mo*.yaml
defaults: &usual { start: now, psk: { file: secret } }
policies:
  - { action: bypass, local: "0.0.0.0/0[tcp/22]", remote: "10.0.0.1-10.0.0.9" }
tunnels:
  partner:
    local: 192.0.2.1
    remote: vpn.example.com
    local_subnets: [10.200.0.5/32]
    remote_subnets: &far [10.50.1.0/24, "10.50.2.7[tcp/5432]"]
    snat: { from: [172.20.0.0/24], to: 10.200.0.5 }
    cert: cert.pem
    key: { file: key.pem }
    ca: [ca.pem]
    crl: [crl.pem]
    remote_id: "O=Test, CN=us"
    ike: aes256gcm16-prfsha384-x25519
    esp: [aes256gcm16-x25519, aes128-sha256-esn]
    rekey: { ike: 4h, child: 50m, bytes: 100GB }
    lifetime: { ike: 5h, child: 1h }
    liveness: { interval: 10s, timeout: 30s }
    replay_window: 1024
    path_mtu: 1460
  cloud:
    <<: *usual
    remote: 203.0.113.101
    psk: { env: PSK }
    interface: { name: cloud1, address: 169.254.10.2/30, routes: [], guard: [172.31.0.0/16] }
`;
const MORE = `tunnels:
  inner:
    remote: 10.50.1.1
    via: partner
    children:
      a: { local_subnets: ["fd01::/64"], remote_subnets: ["fd02::/64"], start: on-demand }
`;
const MANUAL = `tunnels:
  lab:
    remote: "2001:db8::8"
    mode: transport
    esp: aes128-sha256
    ah: md5
    manual:
      out: { spi: 0x1001, key: ${KEY}, auth_key: ${KEY}${'01'.repeat(16)}, ah: { spi: 0x2001, auth_key: ${KEY} } }
      in: { spi: 0x1002, key: { file: secret }, auth_key: { base64: ${btoa('k'.repeat(32))} }, ah: { spi: 4098, auth_key: { env: PSK } } }
`;

scratchFile('cert.pem', peer.cert);
scratchFile('key.pem', peer.key);
scratchFile('ca.pem', root.cert);
scratchFile('crl.pem', crl.pem);

export function seeds() {
  const examples = docExamples('docs/reference/configuration.md', { language: 'yaml' });
  return [EVERYTHING, MANUAL, ...examples.map(({ code }) => code)].map((text) =>
    joinParts(text, MORE, `${'0f1e'.repeat(8)}\n`),
  );
}

export function fuzz(input) {
  const [text, more = '', secret = ''] = partsOf(input);
  scratchFile('more.yaml', more);
  scratchFile('secret', secret);
  const file = scratchFile('espgate.yaml', text);
  try {
    confined(() => loadConfig(file, { PSK: '9a8b'.repeat(8) }));
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
  }
}
