// Profiles for NetworkManager, for strongSwan, and for espgate. Each is a folder.
import { stringify } from 'yaml';
import { Failure } from '../../../failure.js';
import { uuidOf } from './profile.js';
import type { Profile, Written } from './profile.js';

export function networkmanager(profile: Profile, stem: string): Written {
  const { server, ca, user, password, client } = profile;
  const uuid = uuidOf(profile, 'all');
  const [folder, home] = [`${stem}-networkmanager`, `/etc/NetworkManager/certs/${uuid}`];
  const sections = {
    connection: { id: server, uuid, type: 'vpn', autoconnect: 'false' },
    vpn: {
      'service-type': 'org.freedesktop.NetworkManager.strongswan',
      ...{ address: server, certificate: `${home}/ca.pem`, virtual: 'yes' },
      ...(client
        ? { method: 'key', usercert: `${home}/user.pem`, userkey: `${home}/user.key` }
        : { method: 'eap', user: swanIdentity(user), 'password-flags': password ? '0' : '1' }),
    },
    ...(password && { 'vpn-secrets': { password } }),
    ipv4: { method: 'auto' },
    ipv6: { method: 'auto' },
  };
  const escaped = (text: string): string => text.replaceAll('\\', '\\\\').replaceAll(' ', '\\s');
  const lines = Object.entries(sections).flatMap(([name, keys]) => [
    `[${name}]`,
    ...Object.entries<string>(keys).map(([key, value]) => `${key}=${escaped(value)}`),
    '',
  ]);
  return {
    files: {
      [`${folder}/${stem}.nmconnection`]: lines.join('\n'),
      [`${folder}/ca.pem`]: ca.toString(),
      ...clientFiles(profile, `${folder}/user.pem`, `${folder}/user.key`),
    },
    advice: `With network-manager-strongswan installed, run as root in that folder:
  install -D -m 600 -t ${home} ${client ? 'ca.pem user.pem user.key' : 'ca.pem'}
  install -m 600 -t /etc/NetworkManager/system-connections *.nmconnection
  nmcli connection reload`,
  };
}

export function swanctl(profile: Profile, stem: string): Written {
  const { server, ca, user, password, client, routes } = profile;
  if (!client && password === undefined) {
    throw new Failure(
      'swanctl.conf must hold the password, and the server has only its hash; add --password-file',
    );
  }
  const [folder, name] = [`${stem}-swanctl`, `espgate-${uuidOf(profile, 'all').slice(0, 8)}`];
  const id = `"${client?.id ?? swanIdentity(user)}"`;
  const families = [...new Set(routes.map((prefix) => (prefix.includes(':') ? '::' : '0.0.0.0')))];
  const secrets = `
secrets {
  eap-${name} {
    id = ${id}
    secret = 0s${Buffer.from(password ?? '').toString('base64')}
  }
}
`;
  const text = `connections {
  vpn {
    version = 2
    remote_addrs = ${server}
    vips = ${families.join(', ')}
    dpd_delay = 60s
    local {
      auth = ${client ? 'pubkey' : 'eap-mschapv2'}
      id = ${id}
      ${client ? `certs = ${name}.pem` : `eap_id = ${id}`}
    }
    remote {
      auth = pubkey
      id = "${server}"
      cacerts = ${name}.pem
    }
    children {
      vpn {
        remote_ts = ${routes.join(', ')}
        esp_proposals = aes128gcm16, default
      }
    }
  }
}
${client ? '' : secrets}`;
  return {
    files: {
      [`${folder}/swanctl.conf`]: text,
      [`${folder}/x509ca/${name}.pem`]: ca.toString(),
      ...clientFiles(profile, `${folder}/x509/${name}.pem`, `${folder}/private/${name}.key`),
    },
    advice:
      'Copy what is in that folder to /etc/swanctl, and run as root:\n  swanctl --load-all && swanctl --initiate --child vpn',
  };
}

export function espgate(profile: Profile, stem: string): Written {
  const { server, ca, user, password, client, routes } = profile;
  const folder = `${stem}-espgate`;
  const vpn = {
    remote: server,
    ca: 'ca.pem',
    ...(client
      ? { cert: 'user.pem', key: { file: 'user.key' }, local_id: client.id }
      : { login: { user, password: { file: 'password.txt' } } }),
    virtual_ip: true,
    remote_subnets: routes,
  };
  const first = client || password ? '' : 'Write the password into password.txt beside it. ';
  return {
    files: {
      [`${folder}/espgate.yaml`]: stringify({ tunnels: { vpn } }),
      [`${folder}/ca.pem`]: ca.toString(),
      ...(password && { [`${folder}/password.txt`]: `${password}\n` }),
      ...clientFiles(profile, `${folder}/user.pem`, `${folder}/user.key`),
    },
    advice: `${first}Copy the folder to the device, and run there: sudo espgate run -c espgate.yaml`,
  };
}

function clientFiles(
  { client }: Profile,
  certificatePath: string,
  keyPath: string,
): Written['files'] {
  return client ? { [certificatePath]: client.certificate, [keyPath]: client.key } : {};
}

/** strongSwan guesses a type from the look of a name, and may rewrite it. In hex it is only bytes. */
function swanIdentity(name: string): string {
  return /^[a-z][\w.+-]*(@[\w.-]+)?$/i.test(name) ? name : `@#${Buffer.from(name).toString('hex')}`;
}
