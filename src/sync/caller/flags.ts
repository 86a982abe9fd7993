/** Run code before the entry. `--require` ones run first, and in every kind of thread. */
const PRELOAD = /^(?:-r|--require|--import|--(?:experimental[-_])?loader)(?:=|$)/;
const REQUIRE = /^(?:-r|--require)(?:=|$)/;
const PERMISSION = /^--(?:experimental[-_])?permission(?:=|$)/;
const CONFIG_FILE = /^--(?:experimental[-_])?(?:default[-_])?config[-_]file(?:=|$)/;

/** A flag, with its value if that is a word of its own. */
export type Flag = readonly string[];

/** The flags of this process, spelt out. */
export interface Flags {
  readonly settings: readonly Flag[];
  readonly preloads: readonly Flag[];
}

// Read at load, since a program may change both for its child processes.
const given = /* @__PURE__ */ group([
  ...splitOptions(process.env['NODE_OPTIONS'] ?? ''),
  ...process.execArgv,
]);

/**
 * The flags to give the threads, or nothing if they are to inherit. Inheriting is exact, so the
 * flags are spelt out only in order to withhold a preload, which no inheriting thread can skip:
 * each `--require` from the supervisor, and the last one from a worker that a preload starts.
 *
 * @param isPreloading - Whether this is the thread of a bridge, and still runs its preloads.
 */
export function flagsToSpellOut(isPreloading: boolean): Flags | undefined {
  const last = (pattern: RegExp): Flag | undefined => given.findLast((flag) => is(flag, pattern));
  const isRestricted = 'permission' in process;
  // Some of the settings came from where they cannot be read back.
  if (last(CONFIG_FILE) || (isRestricted && !last(PERMISSION))) return undefined;
  if (isPreloading ? !last(PRELOAD) : isRestricted || !last(REQUIRE)) return undefined;
  // A preload that calls a bridge runs again in its worker. One fewer each time ends that chain.
  const dropped = isPreloading && (last(/^--import/) ?? last(PRELOAD));
  return {
    settings: given.filter((flag) => !is(flag, PRELOAD)),
    preloads: given.filter((flag) => is(flag, PRELOAD) && flag !== dropped),
  };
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

function is([word = '']: Flag, pattern: RegExp): boolean {
  return pattern.test(word);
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
