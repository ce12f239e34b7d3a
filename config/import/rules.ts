// The keys of strongSwan and Libreswan that have no counterpart here.
import type { KeyRule } from './options.js';

const OFF = /^(no|false|disabled|none|0+[smhd]?)$/i;
const ON = /^(yes|true|enabled|1)$/i;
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

function noted(names: string, problem: string, fix: string, unless = OFF): KeyRule {
  return { keys: keys(names), unless, finding: ['warn', problem, fix] };
}

/** These change neither who may connect, nor what is protected, nor how well. */
const HARMLESS = `
  keyingtries send_certreq rand_(time|bytes|packets) rekeyfuzz hw_offload policies_fwd_out round
  label_mode mark_in_sa cachecrls charondebug cert_uri_base certuribase per_cpu_sas`;
/** For IKEv1 alone, for daemons that strongSwan no longer has, or void without a key named below. */
const WITHOUT_EFFECT = `
  pull modeconfig dpd_timeout dpdtimeout xauth xauth_id(entity)? eap(_id(entity)?)?
  aaa_id(entity)? pfs pfsgroup (left|right)nexthop nat_traversal virtual_private pluto[a-z]*
  charonstart klipsdebug interfaces keep_alive force_keepalive crlcheckinterval nocrsend dumpdir
  protostack (left|right)?hostaccess mediation_peer me_peerid (pre|post)pluto fragicmp
  packetdefault hidetos overridemtu pkcs11(module|initargs|keepstate|proxy) ldap(host|base)`;

// prettier-ignore
export const RULES: readonly KeyRule[] = [
  { keys: keys(HARMLESS + WITHOUT_EFFECT) },
  noted('aggressive', 'this mode is for IKEv1, which is not supported', 'check that the peer uses IKEv2'),
  noted('mobike', 'MOBIKE is on only for a tunnel with remote: any', 'add mobike: true if this end changes its address'),
  noted('fragmentation', 'large IKE messages are sent in fragments if the peer agrees', 'check that it takes them', /^(yes|force)$/i),
  noted('send_cert (left|right)sendcert', 'our certificate, if there is one, is always sent', 'check that the peer may see it', /^(always|ifasked|yes)$/i),
  noted('reqid', 'there are no kernel policies, so firewall rules that match one see nothing', 'match the interface in your firewall'),
  lost('copy_df', 'the DF bit is always copied to the outer header', 'if large packets are lost, set path_mtu', ON),
  lost('copy_ecn', 'ECN marks are always copied', DO_WITHOUT, ON),
  lost('copy_dscp', 'the DSCP is always copied outwards, and never inwards', 'rewrite it in your firewall', /^out$/i),
  fatal('(left|right)(auth|id|cert|ca|groups)2', 'a second round of authentication is not supported'),
  fatal('groups (left|right)groups', 'group membership cannot be checked', 'name the peer by its identity'),
  fatal('cert_policy (left|right)certpolicy', 'certificate policies cannot be checked', 'use a CA that issues only such certificates'),
  fatal('pubkeys (left|right)(rsa)?sigkey', 'raw public keys are not supported', 'use certificates', /^%cert$/),
  fatal('handle slot module', 'a certificate on a token cannot be imported', 'export it to a file'),
  fatal('mediation mediated_by', 'mediation is not supported'),
  fatal('label', 'security labels are not supported'),
  fatal('local_port remote_port (left|right)ikeport', 'IKE runs only on ports 500 and 4500', DO_WITHOUT, /^4?500$/),
  lost('updown (left|right)updown', 'this script is not run, so any addresses, routes and firewall rules that it sets are missing', 'put addresses and routes under interface; for the rest, name a program under hook, which gets ESPGATE_EVENT in place of PLUTO_VERB'),
  lost('(left|right)firewall', 'firewall rules are not carried over', "let your firewall forward the tunnel's subnets"),
  lost('(left|right)dns', 'name servers are carried over only with a pool', 'set them on the host', /^%config[46]?$/),
  lost('nbns dhcp netmask server subnet split_(in|ex)clude p_cscf \\d+', 'of the attributes of a pool, only dns is carried over', 'for split DNS, add dns.domains'),
  lost('(left|right)allowany', 'the peer is accepted only at its own address', 'use remote: any with a remote_id'),
  lost('auth', 'this key is obsolete', 'name AH algorithms with ah=', /^esp$/),
  lost('inactivity', 'idle tunnels are not closed'),
  lost('dscp ikedscp', 'IKE packets are not given a DSCP', 'mark them in your firewall'),
  lost('interface', 'a policy cannot be tied to one interface'),
  lost('set_mark_(in|out)', 'packets are not marked', 'match the interface in your firewall'),
  lost('revocation strictcrlpolicy', 'a certificate is accepted when its CA has no CRL here', 'add crl_strict: true, and crl or crl_fetch', /^(no|relaxed)$/i),
  lost('icmp', 'which ICMP errors pass cannot be chosen'),
  lost('ocsp', 'no OCSP status is asked for', 'list a current CRL for each CA under crl', /^(never|reply)$/i),
  lost('crl_uris ocsp_uris crluri2? ocspuri2?', 'revocation is not looked up online', 'add crl_fetch: true if the certificates name their CRL, or list it under crl'),
];

const FOR_IKE = `
  authby ike ikelifetime dpdaction dpddelay closeaction forceencaps rekey reauth ppk ppk-ids
  (left|right)(auth|id|cert|ca|sourceip)`;

/** Logging, tuning, and what is void without IKEv1, public keys or a key named below. */
const HARMLESS_IN_LIBRESWAN = `
  log[a-z]+ audit-log syslog debug (ipsec|nss|run)dir statsbin seccomp nhelpers seed(dev|bits)
  myvendorid send-vendorid fake-strongswan ddos-[a-z-]+ max-halfopen-ike ike-socket-[a-z]+
  (shunt|xfrm|expire-)lifetime virtual-private keep-alive nat[-_]keepalive dnssec-[a-z-]+ curl-[a-z]+
  ikev1-[a-z-]+ nat-ikev1-method retransmit-(interval|timeout) initial[-_]contact ikepad
  narrowing nic-offload metric sendca intermediate cisco[-_]unity remote[-_]peer[-_]type
  (host|client|conn)addrfamily vti-(routing|shared) modecfgpull xauth(by|fail) overlapip oe
  require-id-on-certificate (crl|ocsp)-[a-z-]+ connalias listen-(tcp|udp) tcp-remoteport
  ignore-peer-dns reject-simultaneous-ike-auth (left|right)(rsasigkey|ecdsakey|eddsakey|pubkey|ckaid)`;

// prettier-ignore
export const LIBRESWAN_RULES: readonly KeyRule[] = [
  { keys: keys(HARMLESS_IN_LIBRESWAN) },
  noted('(left|right)sourceip', "the gateway's own packets are not given this source address", 'if they need it, set snat: { to: ADDRESS }'),
  noted('(left|right)(vti|interface-ip)', "the device's address is not carried over", 'put it under interface'),
  fatal('(left|right)(addresspool|modecfg(client|server)|cat)', "Libreswan's virtual IPs are not imported", 'write the tunnel by hand, with pool or virtual_ip'),
  fatal('(left|right)(xauth(client|server)|autheap) pam-authorize', "Libreswan's logins are not imported", 'write the tunnel by hand, with users or login'),
  fatal('(sec|policy)-label', 'security labels are not supported'),
  fatal('enable-tcp', 'IKE and ESP do not run over TCP'),
  lost('encapsulation', 'ESP travels in UDP whenever there is a NAT', 'to forbid that, set encap: raw', /^auto$/i),
  lost('(failure|negotiation)shunt', 'traffic is blocked while its tunnel is down', DO_WITHOUT, /^(none|drop|hold|reject)$/i),
  lost('mtu', "the route's MTU is not carried over", 'set path_mtu to the largest outer packet'),
  lost('listen', 'IKE listens on every address', 'set local on each tunnel'),
  lost('iptfs', 'only tunnel mode is offered'),
  lost('(send|accept|global)-redirect', 'peers are not redirected'),
  lost('modecfg(dns|domains|banner)', 'these are not carried over', 'with a pool, set dns'),
  lost('nflog(-all|-group)?', 'packets are not sent to NFLOG', 'capture on the interface'),
  lost('decap-dscp nopmtudisc', 'the DSCP is never copied inwards, and the DF bit is always copied outwards'),
  lost('encap-dscp', 'the DSCP is always copied outwards', 'rewrite it in your firewall', ON),
  lost('ms-dh-downgrade', 'a rekey cannot fall back to a weak group', 'name the group under ike and esp'),
  ...RULES,
];

/** A policy has no peer, so what it inherits about one does not matter. */
export function forPolicies(rules: readonly KeyRule[]): KeyRule[] {
  const mild = rules.map((rule) => (rule.finding?.[0] === 'refuse' ? { keys: rule.keys } : rule));
  return [{ keys: keys(FOR_IKE) }, ...mild];
}
