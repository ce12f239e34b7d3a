export interface Finding {
  /** A `problem` keeps tunnels from working. A `warning` may, or slows them down. */
  readonly level: 'ok' | 'warning' | 'problem';
  readonly text: string;
  readonly fix?: string;
}

export function ok(text: string): Finding {
  return { level: 'ok', text };
}

/** From a message of the checks at start, which give the fix after a semicolon. */
export function fromMessage(level: Finding['level'], message: string): Finding {
  const [text, ...fix] = message.split('; ');
  return { level, text, fix: fix.join('; ') || undefined };
}
