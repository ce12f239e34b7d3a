// What a gateway runs: the tunnels of its file, and after them those that were added at run time.
// A change gives a new Configuration, so that one which the host refuses leaves no trace.
import { parseAdded, readAdded, readRecord } from '../../config/added.js';
import type { AddedTunnel } from '../../config/added.js';
import { formatDiagnostic } from '../../config/diagnostic.js';
import type { Config } from '../../config/model.js';
import type { ConfigFile } from '../cli/config-file.js';
import { Failure, messageOf } from '../failure.js';
import { digestOf } from '../host/nftables/matches.js';

export class Configuration {
  readonly config: Config;

  private constructor(
    private readonly file: ConfigFile,
    private readonly added: readonly AddedTunnel[],
    /** Those of the change that made it. */
    readonly warnings: readonly string[],
    /** The tunnels that it brought, if they are all that the host has to be told. */
    readonly addition?: Pick<Config, 'tunnels' | 'records'>,
  ) {
    const tunnels = file.config.tunnels.concat(added.map(({ config }) => config));
    this.config = { ...file.config, tunnels, records: added.map(({ record }) => record) };
  }

  /** `records` are those of the guards that stand. Of two with one name, the later counts. */
  static atStart(file: ConfigFile, records: readonly string[]): Configuration {
    const byName = new Map(records.map(readRecord).map((one) => [one.config.name, one]));
    return new Configuration(file, [...byName.values()], []).withFile(file);
  }

  /** Reads the secrets of added tunnels again. One that the file names is the file's from now on. */
  withFile(file: ConfigFile): Configuration {
    const named = new Set(file.config.tunnels.map(({ name }) => name));
    const kept = this.added.filter(({ config }) => !named.has(config.name));
    const nodes = kept.flatMap(({ config: { name }, node }) => (node ? { name, node } : []));
    let read: Map<string, AddedTunnel>;
    try {
      const tunnels = nodes.length > 0 ? readAdded(nodes, file, process.env).tunnels : [];
      read = new Map(tunnels.map((tunnel) => [tunnel.config.name, tunnel]));
    } catch (error) {
      const advice = 'that is in a tunnel from "espgate add"; "espgate remove" takes it out';
      throw new Failure(`${messageOf(error)}\n${advice}`);
    }
    const devices = new Set(
      [file.config, ...file.config.tunnels].map((one) => one.interface?.name),
    );
    const added = kept.map((one) => read.get(one.config.name) ?? withFreeDevice(one, devices));
    return new Configuration(file, added, file.warnings);
  }

  /** They come last, also those that replace a tunnel of which only the guard is left. */
  withAdded(path: string, text: string): { next: Configuration; names: string[] } {
    const nodes = parseAdded(path, text);
    const names = new Set(nodes.map(({ name }) => name));
    const others = this.config.tunnels.filter(
      ({ name, isRemnant }) => !isRemnant || !names.has(name),
    );
    const base = { ...this.file, config: { ...this.config, tunnels: others } };
    const { tunnels, warnings } = readAdded(nodes, base, process.env);
    const records = new Set(tunnels.map(({ record }) => record));
    const stays = ({ config }: AddedTunnel): boolean => !names.has(config.name);
    const onlyAdds = this.added.every((old) => stays(old) || records.has(old.record));
    const addition = {
      tunnels: tunnels.map(({ config }) => config),
      records: [...records],
    };
    const added = [...this.added.filter(stays), ...tunnels];
    const said = warnings.map(formatDiagnostic);
    const next = new Configuration(this.file, added, said, onlyAdds ? addition : undefined);
    return { next, names: [...names] };
  }

  without(name: string): Configuration {
    const added = this.added.filter(({ config }) => config.name !== name);
    if (added.length === this.added.length)
      throw new Failure(`${name} is in the configuration file. Take it out there, and reload.`);
    const user = this.config.tunnels.find(
      ({ via, backupFor }) => via === name || backupFor === name,
    );
    if (user) throw new Failure(`the tunnel ${user.name} depends on ${name}. Remove that first.`);
    return new Configuration(this.file, added, []);
  }
}

/** The file may have given its device to another tunnel. Its networks stay guarded all the same. */
function withFreeDevice(remnant: AddedTunnel, taken: ReadonlySet<string | undefined>): AddedTunnel {
  const { config, record } = remnant;
  if (!config.interface || !taken.has(config.interface.name)) return remnant;
  const name = `esp${digestOf(record).slice(0, 12)}`;
  return { record, config: { ...config, interface: { ...config.interface, name, addresses: [] } } };
}
