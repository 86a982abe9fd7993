import types from 'node:util/types';
import { describe, plain, shorten, summarize } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { Contents, contentsOf, REMOVED } from './contents.js';
import { Mark, type Lineage, type Reference } from './format.js';
import { describeFailure, isEnumerable } from './kinds.js';
import type { Classes } from './members.js';
import { writeReference } from './references.js';
import type { Writer } from './writer.js';

/** Decides what stays on this thread. */
export interface Referrer {
  /** The reference that is to go in the place of `value`, a property of `holder`, if any is. */
  refer(value: object, holder: object | undefined): Reference | undefined;
  /** The reference through which a copy of `value` can reach its getters and methods. */
  referToOriginal?(value: object): Reference;
}

/** Where the parts of a large value go ahead of their message. */
export interface Outlet {
  sendAhead(message: Writer, from: number): void;
}

/** How many units are worth the cost of a message of their own. */
const PART_LENGTH = 8192;

/** To remember keys does not pay in a small value, nor in a dictionary. */
const FEW_KEYS = 16;
const MOST_KEYS = 10_000;

/** How deep getters and proxies are followed. Structured clone overflows its stack sooner. */
const DEEPEST_GETTER = 10_000;
const TOO_DEEP = `which a getter or a proxy made more than ${DEEPEST_GETTER} levels deep`;

/**
 * The parts of a value, in the order in which they are written. An object that lies in several is
 * thus always written by the strictest, whichever the walk would have come to first.
 */
const enum Zone {
  /** What cannot cross is refused. */
  Value,
  /** The properties of a callback, which the module may never look at. It is described. */
  Callbacks,
  /** The same, and nothing stays behind that would not have without the error. */
  Errors,
}

/** The other side keeps one unfinished value, so what a getter sends meanwhile must go whole. */
let isSendingAhead = false;

/**
 * Appends a value to a message, with the meaning of structured clone.
 *
 * @param root - What to call the value in an error.
 * @param outlet - Given if the message is to be sent next, and ends with this value.
 */
export function encode(
  message: Writer,
  value: unknown,
  root: string,
  referrer: Referrer,
  outlet?: Outlet,
): void {
  if (!message.primitive(value)) new Encoder(message, root, referrer, outlet).encode(value);
}

/** Makes a message of a thrown value. That must arrive, so what cannot cross is described. */
export function encodeThrown(begin: () => Writer, thrown: unknown): Writer {
  const message = begin();
  try {
    new Encoder(message, 'error', undefined, undefined).encode(thrown);
    return message;
  } catch {
    return encodeThrown(begin, new Error(summarize(thrown)));
  }
}

/** Walks depth first, as structured clone does, but with a stack of its own. */
class Encoder {
  readonly #message: Writer;
  readonly #root: string;
  readonly #referrer: Referrer | undefined;
  /** Dropped at the first thing that has to arrive with the rest of the value. */
  #outlet: Outlet | undefined;
  #zone: Zone;
  #current: Contents | undefined;
  /** The objects that have been announced. */
  readonly #indexes = new Map<object, number>();
  #announced = 0;
  /** The keys that have been spelt out. */
  #keys: Map<string, number> | undefined;
  #spelt = 0;
  /** Those that have gone as references. */
  #referred: Set<object> | undefined;
  #postponedCallbacks: Contents[] | undefined;
  #postponedErrors: Contents[] | undefined;
  readonly #classes: Classes = new Map();
  #deepestGetter = DEEPEST_GETTER;
  #refusal: Error | undefined;

  constructor(
    message: Writer,
    root: string,
    referrer: Referrer | undefined,
    outlet: Outlet | undefined,
  ) {
    this.#message = message;
    this.#root = root;
    this.#referrer = referrer;
    this.#zone = referrer ? Zone.Value : Zone.Errors;
    this.#outlet = isSendingAhead || message.attachments ? undefined : outlet;
  }

  encode(value: unknown): void {
    const message = this.#message;
    const start = message.length;
    try {
      this.#write(value);
      for (let contents; (contents = this.#current ?? this.#takePostponed());) {
        if (message.length > start + PART_LENGTH && this.#outlet) {
          this.#outlet.sendAhead(message, start);
          isSendingAhead = true;
        }
        if (contents.lineage) this.#writeMembers(contents, contents.lineage);
        else if (contents.written < contents.count) this.#writeItem(contents);
        else this.#finish(contents);
      }
    } finally {
      if (message.hasSentAhead) isSendingAhead = false;
    }
    // Only now, so that the referrer has seen every disposable, and can release it.
    if (this.#refusal) throw this.#refusal;
  }

  /** Newest first, so that errors whose getters make errors soon reach the limit of depth. */
  #takePostponed(): Contents | undefined {
    const contents = this.#postponedCallbacks?.pop() ?? this.#postponedErrors?.pop();
    if (!contents) return undefined;
    this.#zone = contents.mark === Mark.Error ? Zone.Errors : Zone.Callbacks;
    this.#message.number(contents.index);
    return (this.#current = contents);
  }

  #writeItem(contents: Contents): void {
    const message = this.#message;
    const key = contents.keys?.[contents.written];
    let item: unknown;
    try {
      item = contents.take();
    } catch (error) {
      item = this.#excuse(error);
    }
    if (item === REMOVED) return key === undefined ? message.unit(Mark.Hole) : undefined;
    if (key !== undefined) {
      if (contents.mark === Mark.Error && !isEnumerable(contents.owner, key))
        message.unit(Mark.Hidden);
      this.#writeKey(key);
    }
    this.#write(item);
  }

  /** The objects of a large value mostly share a few keys, so each is spelt out only once. */
  #writeKey(key: string): void {
    const index = this.#keys?.get(key);
    if (index !== undefined) return this.#message.number(index);
    this.#message.string(key);
    const count = this.#spelt++;
    if (count >= FEW_KEYS && count < MOST_KEYS) (this.#keys ??= new Map()).set(key, count);
  }

  #finish(contents: Contents): void {
    this.#message.unit(Mark.End);
    this.#current = contents.parent;
  }

  #writeMembers(contents: Contents, lineage: Lineage): void {
    contents.lineage = undefined;
    this.#message.unit(Mark.Members);
    const original = this.#zone === Zone.Value && this.#referrer?.referToOriginal?.(contents.owner);
    if (original) this.#writeReference(original);
    const index = this.#indexes.get(lineage);
    if (index !== undefined) this.#writeAgain(index);
    else this.#announce(new Contents(lineage, Mark.Object, Object.keys(lineage)));
  }

  #write(value: unknown): void {
    if (this.#message.primitive(value)) return;
    if (typeof value === 'symbol') return this.#refuse(value);
    const object = value as object;
    const index = this.#indexes.get(object);
    if (index !== undefined) return this.#writeAgain(index);
    let found: Reference | Contents | undefined;
    try {
      if (this.#isTooDeep()) return this.#refuse(value, TOO_DEEP);
      found = this.#refer(object) ?? contentsOf(object, this.#classes);
    } catch (error) {
      return this.#message.string(this.#excuse(error));
    }
    if (found instanceof Contents) this.#announce(found);
    else if (found) this.#writeReferred(object, found);
    else this.#refuse(value);
  }

  /** Once a getter has been, all are: each may lead to several more. */
  #isTooDeep(): boolean {
    const current = this.#current;
    if (!current || current.depth < this.#deepestGetter || !current.isComputed) return false;
    this.#deepestGetter = 0;
    return true;
  }

  #refer(value: object): Reference | undefined {
    if (this.#zone === Zone.Errors && !this.#referred?.has(value)) return undefined;
    return this.#referrer?.refer(value, this.#current?.owner);
  }

  #writeAgain(index: number): void {
    this.#message.unit(Mark.Again);
    this.#message.number(index);
  }

  #writeReferred(value: object, reference: Reference): void {
    const referred = (this.#referred ??= new Set());
    const { fields } = reference;
    if (fields && !referred.has(value)) this.#announce(new Contents(value, Mark.Callback, fields));
    referred.add(value);
    this.#writeReference(reference);
  }

  #writeReference(reference: Reference): void {
    this.#outlet = undefined;
    writeReference(this.#message, reference);
  }

  #announce(contents: Contents): void {
    const message = this.#message;
    const { owner, mark, head } = contents;
    message.unit(mark);
    if (mark === Mark.Array) message.number(contents.count);
    if (head) for (const part of head) if (!message.primitive(part)) this.#attach(part as object);
    contents.index = this.#announced++;
    contents.depth = (this.#current?.depth ?? 0) + 1;
    // Each mention of a callback needs a reference of its own, for the object that holds it.
    if (mark === Mark.Callback) return void (this.#postponedCallbacks ??= []).push(contents);
    this.#indexes.set(owner, contents.index);
    if (mark === Mark.Error) return void (this.#postponedErrors ??= []).push(contents);
    contents.parent = this.#current;
    this.#current = contents;
  }

  #attach(value: object): void {
    // Views share their buffer only within one message.
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) this.#outlet = undefined;
    this.#message.attach(value);
  }

  /** Gives what is to stand for something that threw as it was read. */
  #excuse(error: unknown): string {
    if (this.#zone === Zone.Value) throw error;
    return describeFailure(error);
  }

  #refuse(value: unknown, reason = 'which cannot cross between threads'): void {
    if (this.#zone !== Zone.Value)
      return this.#message.string(`[${describe(value)}, left on the other thread]`);
    if (this.#refusal) return;
    let path = '';
    for (let at = this.#current; at; at = at.parent)
      path = (/^\d+$/.test(at.key) ? `[${at.key}]` : `.${at.key}`) + path;
    const message = `${plain(shorten(this.#root + path))} is ${describe(value)}, ${reason}.`;
    this.#refusal = new BridgeError('TENURE_UNTRANSFERABLE', message);
    this.#outlet = undefined;
  }
}
