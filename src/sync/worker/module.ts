import { createRequire } from 'node:module';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { badArgument, isObject } from '../../errors/checks.js';
import { list, plain, shorten } from '../../errors/text.js';
import { isEnumerable } from '../wire/kinds.js';
import { Presence } from '../wire/protocol.js';

/** Given by the thread's entry, since a script that `vm` compiled cannot import. */
declare const importModule: (url: string) => Promise<Record<string, unknown>>;

/** What the language, bundlers and test runners look for in any object. No caller has misspelt it. */
const PROBED = /^(?:(?:__|\$\$|@@).*|toJSON|asymmetricMatch|nodeType|tagName)$/;
const ANSWERS = Object.freeze({ __proto__: null, toString: () => '[object Module]' });

/** The user's module. */
export class Module {
  readonly #url: string;
  #namespace: Record<string, unknown> = {};
  /** A namespace is slow to ask. */
  readonly #holders = new Map<string, Record<string, unknown>>();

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

  /** The object that has the export. */
  holderOf(key: string): Record<string, unknown> {
    const holder = this.#holders.get(key) ?? this.#find(key);
    if (holder) return holder;
    if (key in Object.prototype || PROBED.test(key)) return ANSWERS;
    const known = list(this.keys()) || 'nothing';
    throw badArgument(plain(`${shorten(this.#url)} has no export "${key}". It exports ${known}.`));
  }

  /** The exports as they were written, without the names that Node adds to a CommonJS module. */
  keys(): string[] {
    return Object.keys(this.#commonJsExports() ?? this.#namespace);
  }

  presenceOf(key: string): Presence {
    const written = this.#commonJsExports() ?? this.#namespace;
    if (isEnumerable(written, key)) return Presence.Enumerable;
    return this.#find(key) ? Presence.Inherited : Presence.Absent;
  }

  /** Node finds only some of a CommonJS module's exports by name. */
  #find(key: string): Record<string, unknown> | undefined {
    const namespace = this.#namespace;
    const fallback = namespace['default'] as Record<string, unknown>;
    const isInFallback = isObject(fallback) && key in fallback;
    if (isInFallback && (!(key in namespace) || namespace[key] === fallback[key])) return fallback;
    if (!(key in namespace)) return undefined;
    this.#holders.set(key, namespace);
    return namespace;
  }

  #commonJsExports(): object | undefined {
    const exports = this.#namespace['default'];
    if (!isObject(exports) || !this.#url.startsWith('file:')) return undefined;
    const require = createRequire(this.#url);
    const loaded = require.cache[require.resolve(fileURLToPath(this.#url))];
    return loaded?.exports === exports && Object.keys(exports).length > 0 ? exports : undefined;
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
