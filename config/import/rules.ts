// The keys of swanctl.conf(5) and ipsec.conf(5) that have no counterpart here.
import type { KeyRule } from './options.js';

const OFF = /^(no|false|disabled|none|0+[smhd]?)$/i;
const DO_WITHOUT = 'remove it if you can do without';

function keys(names: string): RegExp {
  return new RegExp(`^(${names.trim().split(/\s+/).join('|')})$`);
}

function lost(names: string, problem: string, fix = DO_WITHOUT, unless = OFF): KeyRule {
  return { keys: keys(names), unless, finding: ['lose', problem, fix] };
}

function fatal(names: string, problem: string, fix = DO_WITHOUT, unless = OFF): KeyRule {
  return { keys: keys(names), unless, finding: ['refuse', problem, fix] };
}

/** These change neither who may connect, nor what is protected, nor how well. */
const HARMLESS = `
  keyingtries dpd_action close_action closeaction unique uniqueids mobike fragmentation childless
  send_certreq send_cert (left|right)sendcert rand_(time|bytes|packets) rekeyfuzz reqid hw_offload
  copy_(df|ecn|dscp) policies_fwd_out round label_mode mark_in_sa cachecrls charondebug
  cert_uri_base certuribase per_cpu_sas`;
/** For IKEv1 alone, for daemons that strongSwan no longer has, or void without a key named below. */
const WITHOUT_EFFECT = `
  pull modeconfig dpd_timeout dpdtimeout xauth xauth_id(entity)? eap_id(entity)?
  aaa_id(entity)? pfs pfsgroup (left|right)nexthop nat_traversal virtual_private pluto[a-z]*
  charonstart klipsdebug interfaces keep_alive force_keepalive crlcheckinterval nocrsend dumpdir
  protostack (left|right)?hostaccess mediation_peer me_peerid (pre|post)pluto fragicmp
  packetdefault hidetos overridemtu pkcs11(module|initargs|keepstate|proxy) ldap(host|base)`;

// prettier-ignore
export const RULES: readonly KeyRule[] = [
  { keys: keys(HARMLESS + WITHOUT_EFFECT) },
  { keys: keys('aggressive'), unless: OFF, finding: ['warn', 'this mode is for IKEv1, which is not supported', 'check that the peer uses IKEv2'] },
  fatal('vips pools (left|right)sourceip (left|right)subnetwithin', 'virtual IPs are not supported', 'give each end fixed subnets'),
  fatal('(left|right)(auth|id|cert|ca|groups)2', 'a second round of authentication is not supported'),
  fatal('groups (left|right)groups', 'group membership cannot be checked', 'name the peer by its identity'),
  fatal('cert_policy (left|right)certpolicy', 'certificate policies cannot be checked', 'use a CA that issues only such certificates'),
  fatal('pubkeys (left|right)(rsa)?sigkey', 'raw public keys are not supported', 'use certificates', /^%cert$/),
  fatal('handle slot module', 'a certificate on a token cannot be imported', 'export it to a file'),
  fatal('ppk_required', 'postquantum preshared keys are not supported', 'use a hybrid key exchange, such as ke1_mlkem768'),
  fatal('mediation mediated_by', 'mediation is not supported'),
  fatal('label', 'security labels are not supported'),
  fatal('local_port remote_port (left|right)ikeport', 'IKE runs only on ports 500 and 4500', DO_WITHOUT, /^4?500$/),
  lost('ppk_id', 'postquantum preshared keys are not supported', 'use a hybrid key exchange, such as ke1_mlkem768'),
  lost('updown (left|right)updown', 'the updown script is not run, and the addresses, routes and firewall rules that it sets cannot be seen from here', 'put addresses and routes under interface, and rules in your firewall'),
  lost('(left|right)firewall', 'firewall rules are not carried over', "let your firewall forward the tunnel's subnets"),
  lost('(left|right)dns', 'DNS servers are neither requested nor assigned', 'set them on the host'),
  lost('(left|right)allowany', 'the peer is accepted only at its own address', 'use remote: any with a remote_id'),
  lost('auth', 'this key is obsolete', 'name AH algorithms with ah=', /^esp$/),
  lost('inactivity', 'idle tunnels are not closed'),
  lost('dscp ikedscp', 'IKE packets are not given a DSCP', 'mark them in your firewall'),
  lost('priority', 'priorities are not carried over', 'put the tunnel that must win first'),
  lost('interface', 'a policy cannot be tied to one interface'),
  lost('set_mark_(in|out)', 'packets are not marked', 'match the interface in your firewall'),
  lost('revocation strictcrlpolicy', 'a certificate is accepted when its CA has no CRL here', 'list a current CRL for each CA under crl', /^(no|relaxed)$/i),
  lost('icmp', 'which ICMP errors pass cannot be chosen'),
  lost('ocsp', 'no OCSP status is asked for', 'list a current CRL for each CA under crl', /^(never|reply)$/i),
  lost('crl_uris ocsp_uris crluri2? ocspuri2?', 'revocation is not looked up online', 'fetch the CRL on a timer, list it under crl, and reload'),
];

const FOR_IKE = `
  authby ike ikelifetime dpdaction dpddelay forceencaps rekey reauth (left|right)(auth|id|cert|ca)`;

/** A policy has no peer, so what it inherits about one does not matter. */
export const POLICY_RULES: readonly KeyRule[] = [
  { keys: keys(FOR_IKE) },
  ...RULES.map((rule) => (rule.finding?.[0] === 'refuse' ? { keys: rule.keys } : rule)),
];
