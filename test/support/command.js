// The command line, run in a folder and without a lab.
import { execFile } from 'node:child_process';
import { espgate } from '../network/support/gateway.js';

/** Never rejects. */
export function attempt(cwd, args, env = {}) {
  const [program, ...rest] = espgate(...args);
  return new Promise((resolve) => {
    execFile(program, rest, { cwd, env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

/** The answer of a command of two words that succeeds. */
export async function jsonOf(cwd, args, env) {
  const { code, stdout, stderr } = await attempt(cwd, args.toSpliced(2, 0, '--json'), env);
  if (code !== 0) throw new Error(`${args.join(' ')}: ${stderr}`);
  return JSON.parse(stdout);
}
