// FreeRADIUS on a node's loopback, with EAP and an accounting log.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { debianRoot, inRoot } from './debian.js';

function settings({ folder, secret, own, ca }) {
  return `
    libdir = /usr/lib/freeradius
    logdir = ${folder}
    run_dir = ${folder}
    pidfile = ${folder}/pid
    security {
      reject_delay = 0
    }
    client gateway {
      ipaddr = 127.0.0.1
      secret = "${secret}"
      require_message_authenticator = yes
    }
    modules {
      files {
        filename = ${folder}/users
      }
      detail {
        filename = ${folder}/accounting
      }
      mschap {
      }
      eap {
        default_eap_type = mschapv2
        md5 {
        }
        mschapv2 {
        }
        tls-config common {
          private_key_file = ${own.keyFile}
          certificate_file = ${own.certFile}
          ca_file = ${ca.certFile}
          tls_max_version = "1.3"
        }
        tls {
          tls = common
        }
      }
    }
    server default {
      listen {
        type = auth
        ipaddr = 127.0.0.1
        port = 1812
      }
      listen {
        type = acct
        ipaddr = 127.0.0.1
        port = 1813
      }
      authorize {
        files
        eap
      }
      authenticate {
        Auth-Type MS-CHAP {
          mschap
        }
        eap
      }
      accounting {
        detail
      }
    }\n`;
}

/** `users` is the text of its users file. `records()` gives what it was told, by attribute. */
export async function startFreeRadius(node, { users, ...options }) {
  const root = await debianRoot('bookworm', ['freeradius']);
  const folder = node.lab.file('freeradius');
  mkdirSync(folder);
  writeFileSync(join(folder, 'radiusd.conf'), settings({ folder, ...options }), { mode: 0o600 });
  writeFileSync(join(folder, 'users'), users);
  const process = node.spawn([...inRoot(root), 'freeradius', '-f', '-l', 'stdout', '-d', folder]);
  await process.waitFor(/Ready to process requests/);
  const file = join(folder, 'accounting');
  const attributesIn = (record) =>
    Object.fromEntries([...record.matchAll(/^\t(\S+) = "?(.*?)"?$/gm)].map((all) => all.slice(1)));
  const records = () =>
    existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n\n').map(attributesIn) : [];
  return { process, records };
}
