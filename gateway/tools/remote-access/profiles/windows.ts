// A PowerShell script that sets up the client built into Windows.
import { pkcs12Of } from './profile.js';
import type { Profile, Written } from './profile.js';

export function windows(profile: Profile, stem: string): Written {
  const { server, ca, user, client, isFullTunnel, dns } = profile;
  const suffix = dns.domains.length > 0 ? ` -DnsSuffix ${literal(dns.domains[0])}` : '';
  const lines = [
    '# Sets up an IKEv2 VPN. Run it as an administrator.',
    "$ErrorActionPreference = 'Stop'",
    `$name = ${literal(server)}`,
    '$folder = New-Item -ItemType Directory -Path (Join-Path ([IO.Path]::GetTempPath()) (New-Guid))',
    'try {',
    ...fileWith('ca.cer', ca.raw),
    '  Import-Certificate -FilePath $file -CertStoreLocation Cert:\\LocalMachine\\Root | Out-Null',
    ...(client
      ? [
          ...fileWith('user.pfx', pkcs12Of(client)),
          `  $secret = ConvertTo-SecureString ${literal(client.importPassword)} -AsPlainText -Force`,
          '  Import-PfxCertificate -FilePath $file -Password $secret -CertStoreLocation Cert:\\LocalMachine\\My | Out-Null',
        ]
      : []),
    '} finally {',
    '  Remove-Item -Recurse -LiteralPath $folder.FullName',
    '}',
    'Remove-VpnConnection -Name $name -Force -ErrorAction SilentlyContinue',
    'Add-VpnConnection -Name $name -ServerAddress $name -TunnelType IKEv2 -EncryptionLevel Required `',
    `  -AuthenticationMethod ${client ? 'MachineCertificate' : 'Eap -RememberCredential'} -SplitTunneling:$${!isFullTunnel}${suffix}`,
    '# Left to itself, Windows offers only group 2 and SHA-1.',
    'Set-VpnConnectionIPsecConfiguration -ConnectionName $name -Force -EncryptionMethod AES256 `',
    '  -IntegrityCheckMethod SHA256 -DHGroup ECP256 -PfsGroup None `',
    '  -CipherTransformConstants GCMAES256 -AuthenticationTransformConstants GCMAES256',
    ...routesOf(profile).map(
      (prefix) =>
        `Add-VpnConnectionRoute -ConnectionName $name -DestinationPrefix ${literal(prefix)}`,
    ),
    `Write-Host ${literal(`Connect to ${server} from the network menu${client ? '' : `, as ${user}`}`)}`,
  ];
  return {
    files: { [`${stem}.ps1`]: `${lines.join('\r\n')}\r\n` },
    advice: `Run it as an administrator: powershell -ExecutionPolicy Bypass -File ${stem}.ps1`,
  };
}

/** Windows takes no routes from the server, and by itself adds only a default route for IPv4. */
function routesOf({ routes }: Profile): string[] {
  return routes.flatMap((prefix) =>
    prefix === '0.0.0.0/0' ? [] : prefix === '::/0' ? '2000::/3' : prefix,
  );
}

function fileWith(name: string, bytes: Buffer): string[] {
  return [
    `  $file = Join-Path $folder.FullName '${name}'`,
    `  [IO.File]::WriteAllBytes($file, [Convert]::FromBase64String('${bytes.toString('base64')}'))`,
  ];
}

/** The script stays ASCII: PowerShell may read it in any code page, and takes curly quotes for quotes. */
function literal(text: string): string {
  if (/^[ -~]*$/.test(text)) return `'${text.replaceAll("'", "''")}'`;
  return `([Text.Encoding]::UTF8.GetString([Convert]::FromBase64String('${Buffer.from(text).toString('base64')}')))`;
}
