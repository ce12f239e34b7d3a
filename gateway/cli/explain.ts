import { PROTOCOL_NAMES } from '../../ipsec/ip/protocols.js';
import type { Command } from 'commander';
import { ask } from '../daemon/control/client.js';
import { messageOf } from '../failure.js';
import { printable } from '../printable.js';
import { checkQuestion } from '../tools/explain/question.js';

interface Options {
  protocol?: string;
  sport?: number;
  dport?: number;
  socket: string;
}

export async function explain(
  source: string,
  destination: string,
  options: Options,
  command: Command,
): Promise<void> {
  const { sport: sourcePort, dport: destinationPort } = options;
  const protocol = options.protocol === undefined ? undefined : protocolNumber(options.protocol);
  const packet = { source, destination, protocol, sourcePort, destinationPort };
  try {
    checkQuestion(packet);
  } catch (error) {
    command.error(`error: ${printable(messageOf(error))}`);
  }
  const { outcome, reason, steps } = await ask(options.socket, { command: 'explain', packet });
  const lines = steps.map(([label, text]) => `  ${label.padEnd(8)}${text}`);
  console.log([`${outcome}: ${reason}`, ...lines].map(printable).join('\n'));
}

function protocolNumber(text: string): number {
  const name = text.toLowerCase();
  return Object.hasOwn(PROTOCOL_NAMES, name) ? PROTOCOL_NAMES[name] : Number(text);
}
