export const METRICS = '127.0.0.1:9464';

/** Asks the metrics listener of a lab's node, and returns `{ status, body }`. */
export async function get(node, path) {
  const request = `printf 'GET %s HTTP/1.0\\r\\n\\r\\n' '${path}'`;
  const text = await node.run(
    `exec 3<>/dev/tcp/${METRICS.replace(':', '/')}; ${request} >&3; cat <&3`,
  );
  return { status: Number(text.split(' ', 2)[1]), body: text.slice(text.indexOf('\r\n\r\n') + 4) };
}

/** The values of a scrape, by name and labels as they are written. */
export function samplesOf(text) {
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  return Object.fromEntries(
    lines.map((line) => line.match(/^(.*) (\S+)$/)).map(([, key, value]) => [key, Number(value)]),
  );
}
