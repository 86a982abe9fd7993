// `scope.mapStream`: a group whose results go to a reader as they come.

import { checkBoolean, checkCount, checkFunction, checkOptions } from '../../errors/checks.js';
import {
  cancelled,
  DONE,
  giveUpOn,
  heirOf,
  refusal,
  type Ending,
  type Lifetime,
} from '../../kernel/index.js';
import { Group, type Plan } from '../group.js';
import { GROUP_CHECKS } from '../groups.js';
import { checkItems } from '../iterate.js';
import type { MapStreamOptions } from '../types.js';
import { Outlet } from './outlet.js';

type Mapping<Item> = Pick<Plan<Item>, 'owner' | 'items' | 'work' | 'scopeOf'>;

class StreamGroup<Item, T> extends Group<Item> {
  readonly #outlet: MapOutlet<Item, T>;

  constructor(mapping: Mapping<Item>, outlet: MapOutlet<Item, T>, options: MapStreamOptions) {
    super({ ...mapping, method: 'mapStream', client: outlet }, options);
    this.#outlet = outlet;
  }

  /** Once it is cancelled, nothing more starts, and it waits for no reader. */
  protected override get slotsTaken(): number {
    return super.slotsTaken + (this.lifetime.cancellation ? 0 : this.#outlet.unread);
  }

  protected heard(index: number, ending: Ending): void {
    if (ending.status === 'returned') this.#outlet.put(index, ending.value as T);
    else this.abort(ending);
  }

  /** With no grace, all that was read ahead is dropped, and a `break` should print nothing. */
  protected override drop(item: Item): void {
    if (this.options.grace) super.drop(item);
  }

  protected override abort(outcome: Ending): void {
    this.#outlet.cut();
    super.abort(outcome);
  }

  protected completed(): Ending {
    return DONE;
  }
}

/** Keeps the results that are unread, and gives them in order. */
export class MapOutlet<Item, T> extends Outlet<T> {
  readonly #mapping: Mapping<Item>;
  readonly #options: MapStreamOptions;
  #group: StreamGroup<Item, T> | undefined;
  /** Each under its place in the output. */
  readonly #results = new Map<number, T>();
  #finished = 0;
  #given = 0;
  #wasCut = false;
  /** The group's ending, while results that finished within their grace come before it. */
  #last: Ending | undefined;

  constructor(mapping: Mapping<Item>, options: MapStreamOptions) {
    const kind = checkItems('items', mapping.items);
    checkFunction('work', mapping.work);
    checkOptions(options ?? null, { ...GROUP_CHECKS, ordered: checkBoolean });
    const { name = 'mapStream', concurrency, ordered, grace, timeout, retry } = options;
    checkCount('concurrency', concurrency);
    super(name);
    // It drops the lines that come before it has made its one iterator, and the first pull may be late.
    if (kind === 'readline') (mapping.items as AsyncIterable<Item>)[Symbol.asyncIterator]();
    this.#mapping = mapping;
    this.#options = { name, concurrency, ordered, grace, timeout, retry };
  }

  get unread(): number {
    return this.#results.size;
  }

  /** Whether the reader is to get no more results. */
  get #isCut(): boolean {
    return this.#wasCut || (!this.#options.grace && !!this.lifetime?.cancellation);
  }

  protected start(): void {
    const owner = heirOf(this.#mapping.owner);
    if (!owner.isOpen) return super.answer(cancelled(refusal(owner, 'start a stream')));
    if (owner.cancellation) return super.answer(cancelled(owner.cancellation.reason));
    this.#group = new StreamGroup({ ...this.#mapping, owner }, this, this.#options);
    this.lifetime = this.#group.lifetime;
    this.#group.run();
  }

  put(index: number, result: T): void {
    const place = this.#options.ordered === false ? this.#finished : index;
    this.#finished++;
    if (this.#isCut) return;
    if (place === this.#given && this.isWanted) this.give(result);
    else this.#results.set(place, result);
    this.#catchUp();
  }

  override give(result: T): void {
    this.#given++;
    super.give(result);
  }

  #catchUp(): void {
    const results = this.#results;
    while (results.size > 0 && this.isWanted && !this.#isCut && results.has(this.#given)) {
      const result = results.get(this.#given) as T;
      results.delete(this.#given);
      this.give(result);
    }
  }

  protected resume(): void {
    this.#catchUp();
    if (this.#last) this.answer(this.#last);
    else this.#group?.advance();
  }

  cut(): void {
    this.#wasCut = true;
    this.#results.clear();
  }

  protected stop(reason: Error): void {
    this.cut();
    if (this.#last) this.answer(this.#last);
    else giveUpOn(this.lifetime as Lifetime, reason);
  }

  override answer(ending: Ending, lifetime?: Lifetime): void {
    if (this.#isCut) this.cut();
    this.#last = this.unread > 0 ? ending : undefined;
    if (this.#last) return;
    const isShort = ending.status === 'returned' && this.#given < this.#finished;
    super.answer(isShort ? cancelled(this.lifetime?.cancellation?.reason) : ending, lifetime);
  }
}
