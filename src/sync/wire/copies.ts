// A copy of an instance is a plain object, so what its class provided goes on it as hidden
// properties. Each asks the original if that is at hand, and otherwise says what is missing.

import { plain } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { Member } from './format.js';
import type { Key, Lineage, MemberEntry } from './members.js';

type Original = Record<Key, unknown>;

/** Gives its argument the private fields of a subclass. */
// oxlint-disable-next-line typescript/no-extraneous-class
class Target {
  constructor(target: object) {
    return target;
  }
}

/** Marks a copy. No comparison can see a private field, and it costs far less than a `WeakMap`. */
class Copy extends Target {
  /** Spares each object a check, on a thread that has never had an instance. */
  static #exists = false;
  readonly #lineage: Lineage;
  readonly #original: (() => Original) | undefined;
  #isLive = false;

  constructor(copy: object, lineage: Lineage, original: (() => Original) | undefined) {
    super(copy);
    Copy.#exists = true;
    this.#lineage = lineage;
    this.#original = original;
  }

  static lineageOf(value: object): Lineage | undefined {
    return Copy.#exists && #lineage in value ? value.#lineage : undefined;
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
      Reflect.defineProperty(copy, key, {
        get: () =>
          (last = unlessGone(
            original,
            () => original[key],
            () => last,
          )),
        set(value: unknown) {
          last = value;
          unlessGone(
            original,
            () => (original[key] = value),
            () => {},
          );
        },
      });
    }
  }
}

/** What a copy was told of its class, so that it can pass that on. */
export function copiedLineageOf(value: object): Lineage | undefined {
  return Copy.lineageOf(value);
}

/** A lineage that has arrived. */
export class HiddenMembers implements Lineage {
  readonly name: string;
  readonly members: readonly MemberEntry[];
  readonly #hidden: readonly { readonly key: Key; readonly descriptor: PropertyDescriptor }[];

  constructor(name: string, members: readonly MemberEntry[]) {
    this.name = name;
    this.members = members;
    this.#hidden = members.map((each) => ({ key: each.key, descriptor: descriptorOf(name, each) }));
  }

  /** Gives a copy the members that it has no field for. */
  addTo(copy: object, original: (() => unknown) | undefined): void {
    const marked = new Copy(copy, this, original as (() => Original) | undefined);
    for (const { key, descriptor } of this.#hidden) {
      if (!Object.hasOwn(marked, key)) Object.defineProperty(marked, key, descriptor);
    }
  }
}

function descriptorOf(className: string, { key, kind, value }: MemberEntry): PropertyDescriptor {
  const data = { writable: true, configurable: true };
  if (kind === Member.Value) return { ...data, value };
  if (kind === Member.Answer) return { ...data, value: () => value };

  const ask = (copy: unknown, use: (original: Original) => unknown): unknown => {
    const refuse = (): never => {
      throw missingError(className, key);
    };
    const original = Copy.originalOf(copy) ?? refuse();
    // Of the symbols, a handle passes on only the one that iterates.
    if (typeof key === 'symbol' && !(key in original)) refuse();
    return unlessGone(original, () => use(original), refuse);
  };
  if (kind === Member.Method) {
    return {
      ...data,
      value(this: Copy, ...args: unknown[]) {
        return ask(this, (original) => {
          Copy.follow(this, original);
          return (original[key] as (...args: unknown[]) => unknown)(...args);
        });
      },
    };
  }
  return {
    configurable: true,
    get(this: Copy) {
      return ask(this, (original) => original[key]);
    },
    set(this: Copy, given: unknown) {
      if (!Copy.originalOf(this)) {
        Object.defineProperty(this, key, { ...data, value: given, enumerable: true });
        return;
      }
      ask(this, (original) => {
        Copy.follow(this, original);
        original[key] = given;
      });
    },
  };
}

/** Uses an original, unless its loan has ended. */
function unlessGone(original: Original, use: () => unknown, otherwise: () => unknown): unknown {
  try {
    return use();
  } catch (error) {
    if ((error as { code?: unknown } | undefined)?.code !== 'TENURE_CLOSED') throw error;
    try {
      // The module's own code can throw that too.
      Reflect.has(original, 'constructor');
    } catch {
      return otherwise();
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
