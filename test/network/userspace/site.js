// A gateway with `stack: userspace` on G, as user nobody with no device, and servers behind strongSwan.
import { join } from 'node:path';
import { Pki } from '../../support/certificates.js';
import { ikeTunnel, startPeer } from '../support/ike.js';
import { createLine, startGateway } from '../support/index.js';

export const INNER = { 4: '10.1.0.5', 6: 'fd00:1::5' };
export const FAR = { 4: '10.2.0.2', 6: 'fd00:2::2' };
export const SERVERS = join(import.meta.dirname, 'servers.js');

/** A lab made without root has no second user. */
export const IS_ROOT = process.getuid() === 0;

export function asUser(user) {
  const ids = IS_ROOT ? [`--reuid=${user}`, '--regid=nogroup', '--clear-groups'] : [];
  return ['setpriv', ...ids, '--inh-caps=-all', '--bounding-set=-all', '--no-new-privs'];
}

/** The line, with strongSwan on P and `servers.js` on B. Takes the options of `connection`. */
export async function createSite(t, keys, options) {
  const line = await createLine(t);
  const { lab, g, b } = line;
  await g.run(`chmod 1777 ${lab.dir} /run; mount -n -t tmpfs tmpfs /dev/net`);
  // What strongSwan's device takes. Otherwise B's first large datagram is lost.
  await b.ip(
    ...['10.2.0.1', 'fd00:2::1'].map((via) => `route replace default via ${via} mtu 1400`),
  );
  const [peer] = await Promise.all([
    startPeer(line, { inner: [4, 6], remote: { auth: 'psk' }, ...keys }, options),
    b.spawn([process.execPath, SERVERS]).waitFor(/listening/),
  ]);
  return { ...line, peer };
}

/** Without `ip` or `nft` in its path. The lab's files are their owner's, so the secret is a variable. */
export async function startUserspace(site, config, tunnel, env) {
  const { psk, ...keys } = ikeTunnel(site, 'g', {
    inner: [4, 6],
    local_subnets: Object.values(INNER),
  });
  const whole = {
    stack: 'userspace',
    control: '/run/control.sock',
    ...config,
    tunnels: { lab: { ...keys, psk: { env: 'PSK' }, ...tunnel } },
  };
  const readable = ['bash', '-c', 'chmod 644 "${@: -1}"; exec "$@"', 'bash'];
  const wrapper = [...readable, ...asUser('nobody'), 'env', 'PATH=/nonexistent'];
  return startGateway(site.g, whole, { wrapper, env: { PSK: psk, ...env } });
}

/** Starts HTTPS for web.test on B's port 8443, and returns the certificate of its CA. */
export async function serveHttps({ lab, b }) {
  const ca = new Pki(lab.file('pki')).authority('root');
  const { cert, key } = ca.issue('web', { names: ['DNS:web.test'] });
  const server = `https
    .createServer({ ...process.env }, ({ socket }, response) => response.end('hello ' + socket.remoteAddress))
    .listen(8443, '0.0.0.0', () => console.log('listening'))`;
  await b.spawn([process.execPath, '-e', server], { env: { cert, key } }).waitFor(/listening/);
  return ca.cert;
}
