import types from 'node:util/types';
import { describe, plain, shorten, summarize } from '../../errors/text.js';
import type { Thrown } from '../../errors/thrown.js';
import { BridgeError } from '../error.js';
import type { Channel } from './channel.js';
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

/** How many units are worth the cost of a message of their own. */
const PART_LENGTH = 8192;

/** With no more objects or keys, neither sending ahead nor remembering keys pays. */
const FEW = 16;

/** More are those of a dictionary, which will not come again. Each index must fit in a unit. */
const MOST_KEYS = 10_000;

/** How deep getters and proxies are followed. Structured clone overflows its stack sooner. */
const DEEPEST_GETTER = 10_000;
const TOO_DEEP = `which getters or proxies made more than ${DEEPEST_GETTER} levels deep`;

/** Up to this depth it is not worth finding out what made an object. */
const SHALLOW = 100;

/** A getter of an error may make another such error each time, so only this many may. */
const MOST_ERROR_MAKERS = 32;

/** What a referrer throws to end the walk at once. */
export const STOP = Symbol('stop');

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
  outlet?: Channel,
): void {
  if (!message.primitive(value)) new Encoder(message, root, referrer, outlet).encode(value);
}

/** Makes a message of a thrown value. That must arrive, so what cannot cross is described. */
export function encodeThrown(begin: () => Writer, thrown: unknown): Writer {
  const message = begin();
  try {
    new Encoder(message, 'error').encode(thrown);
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
  #outlet: Channel | undefined;
  /**
   * Whether what cannot cross is described, and not refused. That holds inside errors, whose contents
   * come last: an object that lies outside them too is then written as it would be without them.
   */
  #isLenient: boolean;
  #current: Contents | undefined;
  /** The objects that have been announced. */
  readonly #indexes = new Map<object, number>();
  /** The keys that have been spelt out. */
  #keys: Map<string, number> | undefined;
  #spelt = 0;
  /** Those that have gone as references. */
  #referred: Set<object> | undefined;
  #postponed: Contents[] | undefined;
  /** The one of those that is being written. */
  #error: Contents | undefined;
  readonly #classes: Classes = new Map();
  /** Once one getter has led too deep, no other is followed: each may lead to several more. */
  #hasGoneTooDeep = false;
  #failure: Thrown | undefined;

  constructor(message: Writer, root: string, referrer?: Referrer, outlet?: Channel) {
    this.#message = message;
    this.#root = root;
    this.#referrer = referrer;
    this.#isLenient = !referrer;
    this.#outlet = isSendingAhead || message.attachments ? undefined : outlet;
  }

  encode(value: unknown): void {
    const message = this.#message;
    const start = message.length;
    try {
      this.#write(value);
      for (let contents; (contents = this.#current ?? this.#takePostponed());) {
        if (message.length > start + PART_LENGTH && this.#outlet && this.#indexes.size > FEW) {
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
    if (this.#failure) throw this.#failure.error;
  }

  /** Newest first, so that errors whose getters make errors soon reach the limit of depth. */
  #takePostponed(): Contents | undefined {
    const contents = this.#postponed?.pop();
    if (!contents) return undefined;
    this.#isLenient = true;
    this.#error = contents;
    this.#message.number(this.#indexes.get(contents.owner) as number);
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
    if (index !== undefined) return this.#message.unit(index);
    this.#message.string(key);
    const count = this.#spelt++;
    if (count >= FEW && count < MOST_KEYS) (this.#keys ??= new Map()).set(key, count);
  }

  #finish(contents: Contents): void {
    this.#message.unit(Mark.End);
    this.#current = contents.parent;
  }

  #writeMembers(contents: Contents, lineage: Lineage): void {
    contents.lineage = undefined;
    this.#message.unit(Mark.Members);
    const original = !this.#isLenient && this.#referrer?.referToOriginal?.(contents.owner);
    if (original) this.#writeReference(original);
    const index = this.#indexes.get(lineage);
    if (index !== undefined) return this.#writeAgain(index);
    const members = new Contents(lineage, Mark.Object, Object.keys(lineage));
    this.#announce(members, contents.depth);
    if (contents.mark === Mark.Error) members.allowance ??= { left: MOST_ERROR_MAKERS };
  }

  #write(value: unknown): void {
    if (this.#message.primitive(value)) return;
    if (typeof value === 'symbol') return this.#refuse(value);
    const index = this.#indexes.get(value as object);
    if (index !== undefined) return this.#writeAgain(index);
    try {
      this.#writeObject(value as object, this.#current);
    } catch (error) {
      this.#message.string(this.#excuse(error));
    }
  }

  #writeObject(value: object, holder: Contents | undefined): void {
    // Nothing stays behind for an error that would not have without it.
    const mayRefer = !this.#isLenient || this.#referred?.has(value);
    const reference = mayRefer && this.#referrer?.refer(value, holder?.owner);
    if (reference) {
      (this.#referred ??= new Set()).add(value);
      return this.#writeReference(reference);
    }
    let depth = holder?.depth ?? 0;
    if (depth < SHALLOW && !this.#hasGoneTooDeep) depth++;
    else if (holder?.isComputed && (this.#hasGoneTooDeep ||= ++depth > SHALLOW + DEEPEST_GETTER))
      return this.#refuse(value, TOO_DEEP);
    const allowance = holder?.allowance;
    const contents = contentsOf(value, this.#classes, !allowance || allowance.left > 0);
    if (!contents) return this.#refuse(value);
    if (allowance && contents.mark === Mark.Error && allowance.spentBy !== this.#error) {
      allowance.spentBy = this.#error;
      allowance.left--;
    }
    this.#announce(contents, depth);
  }

  #writeAgain(index: number): void {
    this.#message.unit(Mark.Again);
    this.#message.number(index);
  }

  #writeReference(reference: Reference): void {
    this.#outlet = undefined;
    writeReference(this.#message, reference);
  }

  #announce(contents: Contents, depth: number): void {
    const message = this.#message;
    const { owner, mark, head } = contents;
    this.#indexes.set(owner, this.#indexes.size);
    message.unit(mark);
    if (mark === Mark.Array) message.number(contents.count);
    if (head) for (const part of head) if (!message.primitive(part)) this.#attach(part as object);
    contents.depth = depth;
    contents.allowance = this.#current?.allowance;
    if (mark === Mark.Error) return void (this.#postponed ??= []).push(contents);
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
    if (error === STOP) throw error;
    if (!this.#isLenient) this.#fail(error);
    return describeFailure(error);
  }

  #refuse(value: unknown, reason = 'which cannot cross between threads'): void {
    if (this.#isLenient)
      return this.#message.string(`[${describe(value)}, left on the other thread]`);
    if (this.#failure) return;
    let path = '';
    for (let at = this.#current; at; at = at.parent)
      path = (/^\d+$/.test(at.key) ? `[${at.key}]` : `.${at.key}`) + path;
    const message = `${plain(shorten(this.#root + path))} is ${describe(value)}, ${reason}.`;
    this.#fail(new BridgeError('TENURE_UNTRANSFERABLE', message));
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.#outlet = undefined;
  }
}
