// Libreswan's dialect of ipsec.conf: telling it from strongSwan's, and putting it in those terms.
import { libreswanProposals } from './libreswan-proposals.js';
import type { Dialect, PpkRequest } from './model.js';
import type { Options } from './options.js';
import type { Setting } from './scanner.js';
import type { Stanza } from './starter-syntax.js';

/** Keys, and values, that only one of the two knows. */
const SIGNS: Record<Dialect, RegExp> = {
  libreswan: new RegExp(
    String.raw`^((ikev2|phase2|phase2alg|salifetime|(left|right)(subnets|vti|interface-ip|ckaid)|` +
      String.raw`encapsulation|narrowing|aggrmode|esn|protostack|logfile|nssdir|secretsfile|failureshunt|` +
      String.raw`negotiationshunt|ppk|ppk-ids|(ipsec|vti|mark|replay|retransmit|sha2|initial|ikev1|nat|nic)-[\w-]+)=|` +
      String.raw`(ike|esp|ah)=.*[;+]|(ike|esp)=.*(aes_gcm|-dh\d)|auto=(ondemand|up|keep)$|(left|right)id=%fromcert$)`,
  ),
  strongswan: new RegExp(
    String.raw`^((charondebug|charonstart|closeaction|margintime|eap_identity|leftfirewall|` +
      String.raw`installpolicy|inactivity)=|(ike|esp|ah)=.*!$|(left|right)auth=(psk|pubkey)$)`,
  ),
};

// prettier-ignore
const KEYS = new Map(Object.entries({
  salifetime: 'lifetime', 'ipsec-lifetime': 'lifetime', 'ipsec-max-bytes': 'lifebytes',
  'ipsec-max-packets': 'lifepackets',
  'sha2-truncbug': 'sha256_96', sha2_truncbug: 'sha256_96', 'replay-window': 'replay_window',
  'mark-in': 'mark_in', 'mark-out': 'mark_out', aggrmode: 'aggressive', phase2alg: 'esp',
}));

/** A key and value that have another spelling. */
const SETTINGS: readonly (readonly [RegExp, key: string, text: string])[] = [
  [/^ikev2=(yes|insist|propose)$/, 'keyexchange', 'ikev2'],
  [/^ikev2=(no|never|permit)$/, 'keyexchange', 'ikev1'],
  [/^auto=(up)$/, 'auto', 'start'],
  [/^auto=(ondemand)$/, 'auto', 'route'],
  [/^auto=(keep)$/, 'auto', 'add'],
  [/^dpdaction=(restart_by_peer)$/, 'dpdaction', 'restart'],
  [/^encapsulation=(yes)$/, 'forceencaps', 'yes'],
];

/** Keys whose value is a name, which may look like a boolean. */
const NAMES = /^((left|right)(id)?|ppk-ids|vti-interface)$/;

/** Where they differ from strongSwan's. */
const DEFAULTS = { ikelifetime: '8h', lifetime: '8h', reauth: 'no', authby: 'rsasig' };

const PPK_WORDS = ['never', 'no', 'permit', 'propose', 'yes', 'insist', 'always'] as const;

export function dialectOf(stanzas: readonly Stanza[]): Dialect {
  const shows = (dialect: Dialect): boolean =>
    stanzas.some(({ settings }) =>
      [...settings].some(([key, { text, typedKey = key }]) =>
        SIGNS[dialect].test(`${typedKey}=${text}`),
      ),
    );
  return shows('libreswan') && !shows('strongswan') ? 'libreswan' : 'strongswan';
}

/** A `conn` as strongSwan would have it. Keys that it has no word for stay as they are. */
export function translateConn(conn: Stanza): Stanza {
  const settings = new Map<string, Setting>();
  const set = (key: string, text: string, from = settings.get(key)): void => {
    settings.set(key, { ...conn.place, encoding: 'utf8', ...from, text });
  };
  const take = (key: string): string | undefined => {
    const text = settings.get(key)?.text.toLowerCase();
    settings.delete(key);
    return text;
  };
  for (const [key, text] of Object.entries(DEFAULTS)) set(key, text);
  // Those that it inherits come last, and must not replace its own under another name.
  for (const [typedKey, setting] of [...conn.settings].toReversed()) {
    const value = NAMES.test(typedKey) ? setting.text : asYesOrNo(setting.text);
    const line = `${typedKey}=${value.toLowerCase()}`;
    const [, key = KEYS.get(typedKey) ?? typedKey, text = translateValue(key, value)] =
      SETTINGS.find(([pattern]) => pattern.test(line)) ?? [];
    set(key, text, key === typedKey ? setting : { ...setting, typedKey });
  }
  if (settings.has('dpddelay') && !settings.has('dpdaction')) set('dpdaction', 'clear');
  for (const side of ['left', 'right']) {
    // The list adds to the one subnet, and does not replace it.
    const [one, list] = [settings.get(`${side}subnet`), settings.get(`${side}subnets`)];
    if (take(`${side}subnets`) && list) {
      const text = [one?.text, list.text].filter(Boolean).join();
      set(`${side}subnet`, text, { ...list, typedKey: `${side}subnets` });
    }
    const source = settings.get(`${side}sourceip`);
    if (source && !settings.has(`${side}subnet`)) set(`${side}subnet`, source.text, source);
  }
  const isAh = [take('phase2'), take('auth')].includes('ah') || settings.has('ah');
  const protocol = isAh ? 'ah' : 'esp';
  const typed = settings.get(protocol) ?? settings.get('esp');
  const { ike, child } = libreswanProposals({
    ike: settings.get('ike')?.text,
    child: typed?.text,
    protocol,
    pfs: !/^(no|0)$/.test(take('pfs') ?? ''),
    esn: take('esn'),
  });
  settings.delete('esp');
  set('ike', ike);
  set(protocol, child, typed);
  return { ...conn, settings };
}

/** The manual calls `propose` the default, but pluto uses no PPK unless told to (connections.c). */
export function readPpk(options: Options): PpkRequest | undefined {
  const word = options.choice('ppk', PPK_WORDS) ?? 'no';
  const ids = options.text('ppk-ids')?.match(/[^, ]+/g) ?? [];
  if (word === 'no' || word === 'never') return undefined;
  return { ids, isRequired: word === 'insist' || word === 'always' };
}

/** Its other spellings of the two (YES_NO in option_names.c). */
function asYesOrNo(text: string): string {
  return text.replace(/^(true|on|y)$/i, 'yes').replace(/^(false|off|n)$/i, 'no');
}

function translateValue(key: string, text: string): string {
  if (/^(left|right)subnets?$/.test(key))
    return text
      .split(/[\s,{}]+/)
      .filter(Boolean)
      .map((subnet) => subnet.replace(/^([^/]+\/\d+)\/(.+)/, '$1[$2]'))
      .join();
  if (/^(left|right)id$/.test(key))
    return text.replace(/^%(fromcert|none)$/, '').replace(/^@\[(.*)\]$/, 'keyid:$1');
  if (key === 'lifebytes') return text.replace(/(?<=[kmg])i?b$|(?<=\d)b$/i, '');
  return text;
}
