/** Run code before the entry. `--require` ones run first. */
const PRELOADS = /^(?:-r|--require|--import|--(?:experimental-)?loader)(?:=|$)/;

/** The rest of the flags that decide how a module loads. A worker refuses many others. */
const WITH_VALUE = /^(?:-C|--conditions|--disable-warning|--unhandled-rejections)(?:=|$)/;
const SWITCHES =
  /^--(?:no-)?(?:(?:experimental-)?(?:(?:strip|transform)-types|(?:detect|require)-module|(?:vm|wasm)-modules|import-meta-resolve|sqlite|websocket)|enable-source-maps|preserve-symlinks|warnings|deprecation|addons)$/;

/**
 * The flags of this process, from `NODE_OPTIONS` and the command line, that a worker needs in order
 * to load a module as the caller would.
 *
 * @param dropPreload - Leaves out the preload that would run last.
 */
export function workerFlags(dropPreload: boolean): string[] {
  const given = [...splitOptions(process.env['NODE_OPTIONS'] ?? ''), ...process.execArgv];
  const flags: string[][] = [];
  for (let index = 0; index < given.length; index++) {
    const flag = given[index] as string;
    if (SWITCHES.test(flag)) flags.push([flag]);
    else if (!PRELOADS.test(flag) && !WITH_VALUE.test(flag)) continue;
    else flags.push(flag.includes('=') ? [flag] : [flag, given[++index] ?? '']);
  }
  const last = (pattern: RegExp): string[] | undefined =>
    flags.findLast(([flag = '']) => pattern.test(flag));
  const dropped = dropPreload && (last(/^--import/) ?? last(PRELOADS));
  return flags.filter((flag) => flag !== dropped).flat();
}

/** Splits at spaces, but for those in double quotes, where a backslash escapes. */
function splitOptions(options: string): string[] {
  return (options.match(/(?:[^\s"]|"(?:\\.|[^"\\])*")+/g) ?? []).map((word) =>
    word.replace(/"((?:\\.|[^"\\])*)"/g, (_, quoted: string) => quoted.replace(/\\(.)/g, '$1')),
  );
}
