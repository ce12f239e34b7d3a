// Every key of the file and the type of its value. Rules that span keys are with their readers.
// Editors show the descriptions, by way of the JSON Schema.
import { z } from 'zod';
import { LOG_FORMATS, LOG_LEVELS } from './model.js';
import * as addresses from './values/addresses.js';
import { parseLocalId, parseRemoteId } from './values/identity.js';
import { parseKeywords } from './values/keywords.js';
import * as logins from './values/logins.js';
import { parseAmount, parseDuration } from './values/scalars.js';
import * as scalars from './values/scalars.js';

const { flag, keyword, path, scalar } = scalars;

function optional<Type extends z.ZodType>(type: Type, description: string): z.ZodOptional<Type> {
  return type.optional().describe(description);
}

function listOrNone<Type extends z.ZodType>(type: Type): z.ZodArray<Type> {
  return z.array(type).meta({ minItems: 0 });
}

const endpoint = scalar(addresses.parseEndpoint);
const subnets = z.array(scalar(addresses.parseSubnet));
const network = scalar(addresses.parseNetwork);
const proposals = z.array(scalar(parseKeywords));
const duration = scalar(parseDuration);

export const SECRET_SOURCE = z.strictObject({
  file: optional(path, 'A file that holds the secret.'),
  env: optional(z.string(), 'An environment variable that holds the secret.'),
  hex: optional(z.string(), 'The bytes of the secret, in hex.'),
  base64: optional(z.string(), 'The bytes of the secret, in base64.'),
});

const secret = z.union([z.string(), SECRET_SOURCE]).meta({ id: 'secret' });

export const AH_SA = z.strictObject({
  spi: optional(scalars.spi, '0x100 to 0xffffffff.'),
  auth_key: optional(secret, 'The integrity key, in hex.'),
});

export const SA = AH_SA.extend({
  key: optional(secret, 'The cipher key in hex, with any salt at its end.'),
  ah: optional(AH_SA, 'The SA of AH.'),
  cpi: optional(scalars.cpi, 'The CPI of IPComp. Default: 2, which means DEFLATE.'),
}).meta({ id: 'sa' });

export const MANUAL = z.strictObject({ out: SA, in: SA });

export const CHILD_LIMITS = z.strictObject({
  child: optional(duration, 'The age of a Child SA, such as 50m.'),
  bytes: optional(
    scalar((text) => parseAmount(text, 'bytes')),
    'Its bytes in one direction, such as 100GB.',
  ),
  packets: optional(
    scalar((text) => parseAmount(text, 'packets')),
    'Its packets in one direction.',
  ),
});

export const LIMITS = CHILD_LIMITS.extend({
  ike: optional(duration, 'The age of the IKE SA, such as 4h.'),
});

export const LIVENESS = z.strictObject({
  interval: optional(duration, 'The silence after which the peer is asked. Default: 10s.'),
  timeout: optional(duration, 'How long it has to answer. Default: 30s.'),
});

export const PPK = z.strictObject({
  id: optional(scalar(scalars.parsePpkId), 'The name by which both ends know the key.'),
  secret: optional(secret, 'The key: 32 random bytes or more.'),
  required: optional(
    flag,
    'With false, a peer that lacks the key connects without. Default: true.',
  ),
});

export const SNAT = z.strictObject({
  from: optional(z.array(network), "The sources to translate. Default: this host's own traffic."),
  to: optional(endpoint, 'The address that the peer sees.'),
});

export const NAT = z.strictObject({
  local: optional(network, 'A network of ours.'),
  remote: optional(network, "A network of the peer's."),
  as: optional(network, 'The addresses that the other side knows it by.'),
});

export const ROUTE_INTERFACE = z.strictObject({
  name: optional(scalars.interfaceName, "The tunnel's own device."),
  address: optional(listOrNone(scalar(addresses.parseDeviceAddress)), 'Such as 169.254.10.2/30.'),
  routes: optional(listOrNone(network), 'Networks to route into the device.'),
  guard: optional(
    listOrNone(scalar(addresses.parseGuarded)),
    'Networks besides the routes that are never reached in clear. With none, not even those.',
  ),
});

export const USER = z
  .strictObject({
    password: optional(secret, 'Without one, the user logs in by certificate.'),
    nt_hash: optional(secret, "In place of password: the password's NT hash, in hex."),
    address: optional(z.array(endpoint), 'A fixed address, or one of each family.'),
    subnets: optional(subnets, 'All that the user may reach. Default: local_subnets.'),
  })
  .meta({ id: 'user' });

export const DNS = z.strictObject({
  servers: optional(z.array(endpoint), 'The name servers that clients are to use.'),
  domains: optional(
    listOrNone(scalar(addresses.parseDomain)),
    'The domains to use them for. Default: all.',
  ),
});

export const RADIUS = z.strictObject({
  server: optional(scalar(logins.parseServer), 'Its address or host name.'),
  secret: optional(secret, 'The secret that it shares with this gateway.'),
  port: optional(scalar(logins.parsePort), 'Default: 1812.'),
  timeout: optional(duration, 'How long it has to answer. Default: 30s.'),
  nas_id: optional(scalar(logins.parseUserName), 'Our NAS-Identifier. Default: espgate.'),
  accounting: optional(flag, 'Reports sessions to it. Default: true, with a pool.'),
  accounting_port: optional(scalar(logins.parsePort), 'Default: the one after port.'),
  interim: optional(duration, 'The time between reports on a session. Default: 10m.'),
});

export const LOGIN = z.strictObject({
  user: optional(scalar(logins.parseLoginName), 'Our user name.'),
  password: optional(secret, 'Without one, we log in with cert and key, by EAP-TLS.'),
});

export const CHILD = z
  .strictObject({
    local_subnets: optional(subnets, 'The networks at this end. Default: its own address.'),
    remote_subnets: optional(subnets, "The networks at the peer's end. Default: its own address."),
    esp: optional(proposals, 'Proposals for ESP, such as aes256gcm16-x25519.'),
    ah: optional(proposals, 'Proposals for AH, such as sha256.'),
    ipcomp: optional(flag, 'Compresses packets. Default: false.'),
    mode: optional(keyword(['tunnel', 'transport']), 'Default: tunnel.'),
    selectors: optional(
      keyword(['auto', 'per-pair', 'combined']),
      'How subnets are shared out among Child SAs.',
    ),
    start: optional(keyword(['now', 'on-demand', 'wait']), 'When to connect. Default: now.'),
    rekey: optional(CHILD_LIMITS, 'When renewal starts.'),
    lifetime: optional(CHILD_LIMITS, 'When an SA expires.'),
    replay_window: optional(scalars.replayWindow, '32 to 65536 packets, or off.'),
  })
  .meta({ id: 'child' });

export const TUNNEL = z
  .strictObject({
    remote: optional(scalar(addresses.parseRemote), "The peer's address or host name, or any."),
    local: optional(endpoint, 'Our address. Default: from the route to remote.'),
    ...CHILD.shape,
    psk: optional(secret, 'The pre-shared key.'),
    previous_psk: optional(secret, 'The key before psk. It works too, until the peer has changed.'),
    ppk: optional(PPK, 'A post-quantum preshared key (RFC 8784), besides psk or cert.'),
    cert: optional(
      scalars.pathOrPem,
      'The file of our certificate and any intermediates, or their PEM.',
    ),
    key: optional(secret, 'Our private key, or a pkcs11: URI.'),
    ca: optional(
      z.array(scalars.pathOrPem),
      'The files of the CAs that vouch for the peer, or their PEM.',
    ),
    crl: optional(listOrNone(scalars.pathOrPem), 'The files of revocation lists, or their PEM.'),
    crl_fetch: optional(flag, "Fetch CRLs from where the peer's chain says. Default: false."),
    crl_strict: optional(flag, 'Refuse a peer that no current CRL covers. Default: false.'),
    users: optional(
      z.union([z.string(), z.record(z.string(), USER)]),
      'Who may log in, by name, or the path of a file with them.',
    ),
    radius: optional(RADIUS, 'A RADIUS server that checks logins.'),
    login: optional(LOGIN, 'How we log in to the peer.'),
    rsa_padding: optional(
      keyword(['auto', 'pss', 'pkcs1']),
      'How our RSA key signs. Default: auto.',
    ),
    local_id: optional(scalar(parseLocalId), "Default: our certificate's subject, or our address."),
    remote_id: optional(
      scalar(parseRemoteId),
      'Who the peer must prove to be: an identity, a pattern such as "*.example.com", or any. Default: remote.',
    ),
    unique: optional(flag, "A peer's new IKE SA replaces its older ones. Default: false."),
    childless: optional(
      flag,
      'Connects without a Child SA in IKE_AUTH, if the peer can. Default: false.',
    ),
    mobike: optional(
      flag,
      'The caller may change its address and keep its SAs. Default: true with remote: any, pool or virtual_ip.',
    ),
    ike: optional(proposals, 'Proposals for IKE, such as aes256gcm16-prfsha384-x25519.'),
    rekey: optional(LIMITS, 'When renewal starts.'),
    lifetime: optional(LIMITS, 'When an SA expires.'),
    liveness: optional(LIVENESS, 'How a dead peer is noticed.'),
    children: optional(z.record(z.string(), CHILD), 'Several Child SAs, by name.'),
    encap: optional(keyword(['auto', 'raw', 'udp']), 'Whether ESP travels in UDP. Default: auto.'),
    path_mtu: optional(scalars.pathMtu, 'A limit on the outer packet, in bytes.'),
    tfc_padding: optional(scalars.tfcPadding, 'The size to pad packets to, or mtu. Default: off.'),
    tfc_dummies: optional(
      duration,
      'The average time between dummy packets. Default: none are sent.',
    ),
    backup_for: optional(
      scalar(scalars.parseName),
      "Carries that tunnel's traffic while it is down.",
    ),
    via: optional(scalar(scalars.parseName), 'The tunnel that carries this one.'),
    nat: optional(listOrNone(NAT), 'Translates whole networks 1:1, in both directions.'),
    snat: optional(SNAT, 'Gives traffic into the tunnel another source address.'),
    interface: optional(ROUTE_INTERFACE, 'Makes the tunnel route-based.'),
    pool: optional(
      z.array(network),
      'The addresses for clients that dial in, such as 10.99.0.0/24.',
    ),
    dns: optional(DNS, 'The name service that the clients of the pool are told of.'),
    masquerade: optional(
      flag,
      "Clients of the pool go on from here with this host's address. Default: false.",
    ),
    client_to_client: optional(flag, 'Clients of the pool may reach each other. Default: false.'),
    virtual_ip: optional(flag, 'Asks the peer for our address, routes and DNS. Default: false.'),
    enabled: optional(flag, 'With false the tunnel carries nothing, and keeps its guard.'),
    manual: optional(MANUAL, 'Fixed keys in place of IKE.'),
  })
  .meta({ id: 'tunnel' });

export const POLICY = z.strictObject({
  action: keyword(['bypass', 'discard']),
  local: optional(subnets, 'Default: any.'),
  remote: optional(subnets, 'Default: any.'),
});

export const LOG = z.strictObject({
  level: optional(keyword(LOG_LEVELS), 'Default: info.'),
  format: optional(keyword(LOG_FORMATS), 'Default: text.'),
});

export const INTERFACE = z.strictObject({
  name: optional(scalars.interfaceName, 'Default: esp0.'),
  offload: optional(flag, 'Segments and merges packets in batches. Default: true.'),
});

export const PKCS11 = z.strictObject({
  module: path.describe("The token's shared library."),
  pin: optional(secret, "The token's user PIN."),
});

export const SERVICE = z.strictObject({
  socket: path.describe('The path of its socket.'),
  allow_software: optional(flag, 'Lets clients use producers without hardware. Default: false.'),
});

export const CRYPTO = z.strictObject({
  drivers: optional(z.array(scalars.lowerCase), 'auto, or a list such as [openssl, software].'),
  openssl_provider: optional(path, 'An OpenSSL provider for the openssl driver.'),
  workers: optional(scalars.workers, 'The number of threads set aside for crypto.'),
  balance: optional(
    keyword(['measured', 'sessions']),
    'How producers are chosen. Default: measured.',
  ),
  pkcs11: optional(PKCS11, 'A PKCS#11 token.'),
  service: optional(SERVICE, 'Offers the framework to other programs. Off unless set.'),
});

const listenAddress = scalar(addresses.parseListenAddress);

export const PROXY = z.strictObject({
  socks: optional(listenAddress, 'Where to serve SOCKS 5, such as 127.0.0.1:1080.'),
  http: optional(listenAddress, 'Where to serve as an HTTP proxy, such as 127.0.0.1:8080.'),
  user: optional(z.string(), 'The name that clients must give. Needed unless on loopback.'),
  password: optional(secret, 'The password that goes with it.'),
});

export const RELAY = z.strictObject({
  listen: listenAddress.describe('The address and port to listen on.'),
  to: scalar(addresses.parseTarget).describe('The address or name, and the port, to connect to.'),
  protocol: optional(keyword(['tcp', 'udp']), 'Default: tcp.'),
});

const relays = listOrNone(z.union([RELAY, z.string()]).meta({ id: 'relay' }));

export const INCLUDED_FILE = z.strictObject({
  include: optional(listOrNone(path), 'Files with more tunnels, such as branches/*.yaml.'),
  tunnels: optional(
    z.record(z.string(), TUNNEL),
    'Tunnels by name. Where they overlap, the first wins.',
  ),
});

export const FILE = z.strictObject({
  control: optional(path, 'The control socket. Default: /run/espgate/control.sock.'),
  metrics: optional(
    scalar(addresses.parseListenAddress),
    'Where to serve metrics, such as 127.0.0.1:9464.',
  ),
  hook: optional(path, 'A program to run for each event, such as a tunnel coming up.'),
  log: optional(LOG, 'The log on standard error.'),
  interface: optional(INTERFACE, 'The device that policy-based tunnels share.'),
  mark: optional(scalars.mark, 'The firewall mark of our own packets. Default: 0x45535000.'),
  threads: optional(scalars.threads, 'The number of packet threads, or auto. Default: auto.'),
  crypto: optional(CRYPTO, 'The producers of the cryptographic framework.'),
  stack: optional(
    keyword(['kernel', 'userspace']),
    'With userspace it needs no TUN device and no privileges. Default: kernel.',
  ),
  proxy: optional(PROXY, 'With stack: userspace, proxies into the tunnels.'),
  forward: optional(relays, 'With stack: userspace, ports here that lead to hosts there.'),
  expose: optional(
    relays,
    'With stack: userspace, ports inside the tunnel that lead to hosts here.',
  ),
  dns: optional(z.array(endpoint), 'With stack: userspace, name servers behind the tunnels.'),
  udp_port: optional(
    scalars.port,
    'With stack: userspace, our UDP port. Default: any, or 4500 if a peer has to call.',
  ),
  defaults: optional(TUNNEL, 'Any tunnel key, for every tunnel.'),
  policies: optional(
    listOrNone(POLICY),
    'Exceptions that come before all tunnels. The first match wins.',
  ),
  ...INCLUDED_FILE.shape,
});
