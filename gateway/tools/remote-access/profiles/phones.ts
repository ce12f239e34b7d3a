// Profiles for Apple's systems and for Android.
import { build } from 'plist';
import { pkcs12Of, uuidOf } from './profile.js';
import type { Profile, Written } from './profile.js';

const APPLE_ALGORITHMS = {
  EncryptionAlgorithm: 'AES-256-GCM',
  IntegrityAlgorithm: 'SHA2-256',
  DiffieHellmanGroup: 19,
};

export function apple(profile: Profile, stem: string): Written {
  const { server, ca, client } = profile;
  const payload = (
    part: string,
    PayloadType: string,
    keys: object,
  ): Record<string, string | number> => ({
    PayloadType,
    PayloadVersion: 1,
    PayloadIdentifier: `espgate.${uuidOf(profile, part)}`,
    PayloadUUID: uuidOf(profile, part),
    PayloadDisplayName: server,
    ...keys,
  });
  const identity = client && { PayloadContent: pkcs12Of(client), Password: client.importPassword };
  const PayloadContent = [
    payload('ca', 'com.apple.security.root', { PayloadContent: ca.raw }),
    ...(identity ? [payload('identity', 'com.apple.security.pkcs12', identity)] : []),
    payload('vpn', 'com.apple.vpn.managed', {
      UserDefinedName: server,
      VPNType: 'IKEv2',
      IKEv2: appleIkev2(profile),
    }),
  ];
  return {
    files: {
      [`${stem}.mobileconfig`]: `${build(payload('all', 'Configuration', { PayloadContent }))}\n`,
    },
    advice: 'Open it on the device, and install it under Settings, General, Device Management.',
  };
}

function appleIkev2(profile: Profile): object {
  const { server, user, password, client } = profile;
  return {
    RemoteAddress: server,
    RemoteIdentifier: server,
    LocalIdentifier: client?.id ?? user,
    AuthenticationMethod: 'Certificate',
    ...(client
      ? { PayloadCertificateUUID: uuidOf(profile, 'identity') }
      : { ExtendedAuthEnabled: 1, AuthName: user, ...(password && { AuthPassword: password }) }),
    IKESecurityAssociationParameters: APPLE_ALGORITHMS,
    ChildSecurityAssociationParameters: APPLE_ALGORITHMS,
  };
}

/** For strongSwan's app. */
export function android(profile: Profile, stem: string): Written {
  const { server, ca, user, password, client } = profile;
  const content = {
    uuid: uuidOf(profile, 'all'),
    name: server,
    type: client ? 'ikev2-cert' : 'ikev2-eap',
    remote: { addr: server, id: server, cert: ca.raw.toString('base64') },
    local: client
      ? { id: client.id, p12: pkcs12Of(client).toString('base64') }
      : { eap_id: user, shared_secret: password },
  };
  const asked = client ? ` The certificate's password is ${client.importPassword}` : '';
  return {
    files: { [`${stem}.sswan`]: `${JSON.stringify(content, null, 2)}\n` },
    advice: `Open it with the strongSwan app.${asked}`,
  };
}

/** For a client that is filled in by hand, such as Android's own. */
export function manual({ server, ca, client }: Profile, stem: string): Written {
  const own = client
    ? ` Install the .p12 file with the password ${client.importPassword} and give ${client.id} as the identifier.`
    : '';
  return {
    files: {
      [`${stem}-ca.crt`]: ca.toString(),
      ...(client && { [`${stem}.p12`]: pkcs12Of(client) }),
    },
    advice: `Install the CA, and add an IKEv2 VPN with the server ${server}.${own}`,
  };
}
