/** Run code before the entry. `--import` ones run last. */
const PRELOAD = /^(?:-r|--require|--import|--(?:experimental[-_])?loader)(?:=|$)/;
const PERMISSION = /^--(?:experimental[-_])?permission(?:=|$)/;
const CONFIG_FILE = /^--(?:experimental[-_])?(?:default[-_])?config[-_]file(?:=|$)/;

/** A flag, with its value if that is a word of its own. */
type Flag = readonly string[];

// Read at load, since a program may change both for its child processes.
const given = /* @__PURE__ */ group([
  ...splitOptions(process.env['NODE_OPTIONS'] ?? ''),
  ...process.execArgv,
]);

/**
 * The flags for a worker that a preload starts, or nothing if it is to inherit them. The preload runs
 * again in that worker, and one fewer each time ends the chain. No inheriting thread can skip one.
 */
export function flagsWithoutLastPreload(): Flag[] | undefined {
  const last = (pattern: RegExp): Flag | undefined =>
    given.findLast(([word = '']) => pattern.test(word));
  // Some of the settings came from where they cannot be read back.
  if (last(CONFIG_FILE) || ('permission' in process && !last(PERMISSION))) return undefined;
  const dropped = last(/^--import/) ?? last(PRELOAD);
  return dropped && given.filter((flag) => flag !== dropped);
}

/**
 * Starts a thread with all of `flags` but those that it refuses. They are the ones that hold for
 * the whole process anyway, and only Node knows which they are.
 */
export function startWithAccepted<T>(flags: readonly Flag[], start: (flags: string[]) => T): T {
  try {
    return start(flags.flat());
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
    const refused = new Set(message.split(/,? /).map(nameOf));
    const rest = flags.filter(([word = '']) => !refused.has(nameOf(word)));
    if (rest.length === flags.length) throw error;
    return startWithAccepted(rest, start);
  }
}

function nameOf(word: string): string {
  return word.replace(/=.*/s, '').replaceAll('_', '-');
}

/** Node takes no value that begins with a dash. */
function group(words: readonly string[]): Flag[] {
  const flags: string[][] = [];
  for (const word of words) {
    if (word.startsWith('-')) flags.push([word]);
    else flags.at(-1)?.push(word);
  }
  return flags;
}

/** Splits at spaces, but for those in double quotes, where a backslash escapes. */
function splitOptions(options: string): string[] {
  return (options.match(/(?:[^\s"]|"(?:\\.|[^"\\])*")+/g) ?? []).map((word) =>
    word.replace(/"((?:\\.|[^"\\])*)"/g, (_, quoted: string) => quoted.replace(/\\(.)/g, '$1')),
  );
}
