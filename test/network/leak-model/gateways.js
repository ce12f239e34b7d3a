// The gateway under test and its peer, driven through the command line alone.
import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { withThreads } from '../support/gateway.js';
import { programOf, SAFE_FOR_RELEASE } from '../support/release.js';

const RUNNING = / info +running /;

/** Stands before `ip` and `nft` in PATH. Calls that change the host first run the file `fault`. */
const TOOL = `#!/bin/sh
tool=\${0##*/} folder=\${0%/*}
case " $* " in
  *json*|*" list "*|*" -v "*|*" -V "*|*" --version "*|*" --check "*|*" -c "*|*" monitor "*) ;;
  *) [ ! -e "$folder/fault" ] || . "$folder/fault" ;;
esac
PATH=\${PATH#*:} exec "$tool" "$@"
`;

export const FAULTS = {
  refusal: (tool) => `[ $tool != ${tool} ] || { echo 'Error: refused by the test' >&2; exit 1; }`,
  /** Kills the caller as it begins its `count`th change. */
  crash: (count) => `echo >>"$folder/calls"
    [ $(wc -l <"$folder/calls") -lt ${count} ] || { kill -KILL $PPID; exit 1; }`,
};

export class Gateway {
  #node;
  #file;
  #tools;
  #config;
  #program = programOf();
  /** The last `espgate run`. */
  process;

  constructor(node) {
    this.#node = node;
    this.#file = node.lab.file('espgate.yaml');
    this.#tools = node.lab.file('tools');
    mkdirSync(this.#tools);
    for (const tool of ['ip', 'nft']) writeFileSync(join(this.#tools, tool), TOOL, { mode: 0o755 });
  }

  get running() {
    return this.process?.running ?? false;
  }

  #spawn(command) {
    const PATH = `${this.#tools}:${process.env.PATH}:/usr/sbin:/sbin`;
    return this.#node.spawn(command, { env: { PATH } });
  }

  write(config) {
    this.#config = config;
    const text = stringify(withThreads({ ...SAFE_FOR_RELEASE, ...config }, this.#program), {
      aliasDuplicateObjects: false,
    });
    renameSync(this.#node.lab.file('espgate.yaml', text), this.#file);
  }

  /** Runs `action` while one of `FAULTS` holds. */
  async withFault(script, action) {
    const fault = join(this.#tools, 'fault');
    writeFileSync(fault, script);
    try {
      return await action();
    } finally {
      for (const file of [fault, join(this.#tools, 'calls')]) rmSync(file, { force: true });
    }
  }

  /** Whether it came to run, instead of ending. */
  async tryToStart(program = programOf()) {
    this.#program = program;
    this.write(this.#config);
    const started = (this.process = this.#spawn([...program, 'run', '-c', this.#file]));
    await started.until(
      'running or ending',
      () => !started.running || RUNNING.test(started.stderr),
    );
    return started.running;
  }

  async start(program) {
    if (!(await this.tryToStart(program))) throw new Error(`no start: ${this.process.output}`);
  }

  /** Starts `espgate reload`, `down` or `guard`, and returns its `Process`. */
  command(name) {
    return this.#spawn([...programOf(), name, ...(name === 'reload' ? [] : ['-c', this.#file])]);
  }
}
