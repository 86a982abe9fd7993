import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { badArgument, isObject } from '../../errors/checks.js';
import { list, plain, shorten } from '../../errors/text.js';

/** Given by the thread's entry, since a script that `vm` compiled cannot import. */
declare const importModule: (url: string) => Promise<Record<string, unknown>>;

/** The user's module. */
export class Module {
  readonly #url: string;
  #namespace: Record<string, unknown> = {};

  constructor(url: string) {
    this.#url = url;
  }

  async load(): Promise<void> {
    await registerTsx(this.#url);
    try {
      this.#namespace = await importModule(this.#url);
    } catch (error) {
      throw explain(error);
    }
  }

  /** The object that has the export. Node finds only some of a CommonJS module's by name. */
  holderOf(key: string): Record<string, unknown> {
    const namespace = this.#namespace;
    const fallback = namespace['default'] as Record<string, unknown>;
    const isInFallback = isObject(fallback) && key in fallback;
    if (isInFallback && (!(key in namespace) || namespace[key] === fallback[key])) return fallback;
    if (key in namespace) return namespace;
    const known = list(Object.keys(namespace)) || 'nothing';
    throw badArgument(plain(`${shorten(this.#url)} has no export "${key}". It exports ${known}.`));
  }
}

/** On Node 20, tsx registers itself only on the main thread, though its preload runs here too. */
async function registerTsx(url: string): Promise<void> {
  const isUnderTsx = process.execArgv.some((flag) => /(?:^|[=/])tsx(?:$|\/)/.test(flag));
  if (!isUnderTsx || !process.version.startsWith('v20.') || !/^file:.*\.[cm]?tsx?$/.test(url))
    return;
  let api: string;
  try {
    // Only the ES module beside what `require` finds can register a hook.
    api = createRequire(url)
      .resolve('tsx/esm/api')
      .replace(/\.cjs$/, '.mjs');
  } catch {
    // The import will then fail with an error that says what is missing.
    return;
  }
  const { register } = (await importModule(pathToFileURL(api).href)) as { register: () => void };
  register();
}

/** Rewords Node's own errors where they point at the thread's entry, or give no way forward. */
function explain(error: unknown): unknown {
  if (!(error instanceof Error) || !('code' in error)) return error;
  const before = error.message;
  let after = before.replace(/ imported from data:text\/javascript,const r=.*/, '');
  if (error.code === 'ERR_UNKNOWN_FILE_EXTENSION' && /"\.[cm]?tsx?"/.test(before)) {
    after +=
      `. Node ${process.versions.node} cannot run this TypeScript by itself: use Node 22.18 or ` +
      'later, start the process with a loader such as --import tsx, or give the compiled file.';
  }
  if (after === before) return error;
  error.stack = error.stack?.replace(before, () => after) ?? after;
  error.message = after;
  return error;
}
