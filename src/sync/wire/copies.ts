// A copy of an instance is a plain object, so what its class provided goes on it as hidden
// properties. Each asks the original if that is at hand, and otherwise says what is missing.

import { defineHidden } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { Member, SYMBOLS, type Lineage } from './format.js';

type Key = string | symbol;
type Original = Record<Key, unknown>;

/** Gives its argument the private fields of a subclass. */
// oxlint-disable-next-line typescript/no-extraneous-class
class Target {
  constructor(target: object) {
    return target;
  }
}

/** Marks a copy. No comparison can see a private field, and it costs far less than a `WeakMap`. */
export class Copy extends Target {
  readonly #lineage: Lineage;
  readonly #original: (() => Original) | undefined;
  #isLive = false;

  constructor(copy: object, lineage: Lineage, original: (() => unknown) | undefined) {
    super(copy);
    this.#lineage = lineage;
    this.#original = original as (() => Original) | undefined;
  }

  /** What a copy was told of its class, so that it can pass that on. */
  static lineageOf(value: object): Lineage | undefined {
    return #lineage in value ? value.#lineage : undefined;
  }

  static originalOf(value: unknown): Original | undefined {
    return Object(value) === value && #original in (value as object)
      ? (value as Copy).#original?.()
      : undefined;
  }

  /** A method or setter may change the original, so from then on the fields are read from there. */
  static follow(copy: Copy, original: Original): void {
    if (copy.#isLive || Array.isArray(copy)) return;
    copy.#isLive = true;
    for (let [key, last] of Object.entries(copy) as [string, unknown][]) {
      const read = (): unknown => (last = original[key]);
      Reflect.defineProperty(copy, key, {
        get: () => unlessGone(original, read, () => last),
        set(value: unknown) {
          last = value;
          unlessGone(original, () => (original[key] = value));
        },
      });
    }
  }
}

/**
 * Gives a copy the members that it has no field for.
 *
 * @param hasRoom - Whether its methods can be ordinary properties, as some mocking tools need.
 */
export function addMembers(copy: Copy, hasRoom: boolean): void {
  const { own, members } = Copy.lineageOf(copy) as Lineage;
  for (const { key: given, kind, value } of own ? own.concat(members) : members) {
    const key = typeof given === 'number' ? (SYMBOLS[given] as symbol) : given;
    if (Object.hasOwn(copy, key)) continue;
    if (kind === Member.Value) defineHidden(copy, key, value);
    else if (kind === Member.Answer) defineHidden(copy, key, () => value);
    else if (kind === Member.Method && hasRoom)
      defineHidden(copy, key, accessorFor(key, kind).get?.());
    else Object.defineProperty(copy, key, accessorFor(key, kind));
  }
}

const MOST_ACCESSORS = 10_000;
const getters = new Map<Key, PropertyDescriptor>();
const methods = new Map<Key, PropertyDescriptor>();

/**
 * V8 keeps an accessor that many objects share with their shape, where it would keep a method in
 * each of them. So the size of a copy does not grow with its class.
 */
function accessorFor(key: Key, kind: Member): PropertyDescriptor {
  const known = kind === Member.Method ? methods : getters;
  let accessor = known.get(key);
  if (accessor) return accessor;
  if (known.size === MOST_ACCESSORS) known.clear();
  known.set(key, (accessor = kind === Member.Method ? methodFor(key) : getterFor(key)));
  return accessor;
}

function methodFor(key: Key): PropertyDescriptor {
  function method(this: Copy, ...args: unknown[]): unknown {
    return ask(this, key, (original) => {
      Copy.follow(this, original);
      return (original[key] as (...args: unknown[]) => unknown)(...args);
    });
  }
  function set(this: Copy, given: unknown): void {
    defineHidden(this, key, given);
  }
  return { configurable: true, get: () => method, set };
}

function getterFor(key: Key): PropertyDescriptor {
  return {
    configurable: true,
    get(this: Copy) {
      return ask(this, key, (original) => original[key]);
    },
    set(this: Copy, value: unknown) {
      if (!Copy.originalOf(this)) return defineField(this, key, true, value);
      ask(this, key, (original) => {
        Copy.follow(this, original);
        original[key] = value;
      });
    },
  };
}

function ask(copy: unknown, key: Key, use: (original: Original) => unknown): unknown {
  const refuse = (): never => {
    throw missingError(Copy.lineageOf(Object(copy) as object)?.name ?? 'Object', key);
  };
  const original = Copy.originalOf(copy) ?? refuse();
  // Of the symbols, a handle passes on only the one that iterates.
  if (typeof key === 'symbol' && !(key in original)) refuse();
  return unlessGone(original, () => use(original), refuse);
}

export function defineField(object: object, key: Key, enumerable: boolean, value: unknown): void {
  Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
}

/** Uses an original, unless its loan has ended. */
function unlessGone(original: Original, use: () => unknown, otherwise?: () => unknown): unknown {
  try {
    return use();
  } catch (error) {
    if ((error as { code?: unknown } | undefined)?.code !== 'TENURE_CLOSED') throw error;
    try {
      // The module's own code can throw that too.
      Reflect.has(original, 'constructor');
    } catch {
      return otherwise?.();
    }
    throw error;
  }
}

function missingError(className: string, key: Key): Error {
  const member = typeof key === 'symbol' ? `[${key.description}]` : `.${key}`;
  return new BridgeError(
    'TENURE_UNTRANSFERABLE',
    `${plain(className + member)} did not cross between threads: this is a copy, with only the ` +
      'fields. Send what you need as a field, which in an argument can be a function. Or leave the ' +
      'object in the worker, and get a handle to it from bridge.acquire.',
  );
}
