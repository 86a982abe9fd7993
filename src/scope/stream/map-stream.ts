// `scope.mapStream`: a group whose results go to a reader as they come.

import { checkBoolean, checkCount, checkFunction, checkOptions } from '../../errors/checks.js';
import {
  addTask,
  cancelled,
  DONE,
  giveUpOn,
  heirOf,
  refusal,
  signalFor,
  type Ending,
} from '../../kernel/index.js';
import { Group, type Plan } from '../group.js';
import { GROUP_CHECKS } from '../groups.js';
import { checkItems } from '../iterate.js';
import type { MapStreamOptions } from '../types.js';
import { waitFor } from '../../time/signal.js';
import { Outlet } from './outlet.js';

type Mapping<Item> = Pick<Plan<Item>, 'owner' | 'items' | 'work' | 'scopeOf'>;

class StreamGroup<Item, T> extends Group<Item> {
  readonly #outlet: Outlet<T>;
  readonly #options: MapStreamOptions;
  /** The unread results, each under its place in the output. */
  readonly #results = new Map<number, T>();
  #finished = 0;
  #given = 0;
  /** Whether the reader is to get no more results. */
  #isCut = false;
  #endGrace: (() => void) | undefined;

  constructor(mapping: Mapping<Item>, outlet: Outlet<T>, options: MapStreamOptions) {
    super({ ...mapping, method: 'mapStream', client: outlet }, options);
    this.#outlet = outlet;
    this.#options = options;
  }

  ended(outcome: Ending): void {
    if (outcome.status !== 'returned') this.abort(outcome);
  }

  protected heard(index: number, ending: Ending): void {
    if (ending.status !== 'returned') return this.abort(ending);
    const place = this.#options.ordered === false ? this.#finished : index;
    this.#finished++;
    if (this.#isCut) return;
    if (place === this.#given && this.#outlet.isWanted) this.#give(ending.value as T);
    else this.#results.set(place, ending.value as T);
    this.#catchUp();
  }

  /** Told that the reader has pulled. */
  resume(): void {
    this.#catchUp();
    this.advance();
  }

  #catchUp(): void {
    const results = this.#results;
    while (results.size > 0 && this.#outlet.isWanted && results.has(this.#given)) {
      const result = results.get(this.#given) as T;
      results.delete(this.#given);
      this.#give(result);
    }
    this.unread = results.size;
  }

  #give(result: T): void {
    this.#given++;
    this.#outlet.give(result);
  }

  /** The items that finish within their grace have committed, so the reader gets as long for their results. */
  protected override cancelled(): void {
    const { grace } = this.#options;
    if (!grace || this.#isCut) return this.#cut();
    const client = { answer: () => this.#cut(), gone: () => this.closeIfEmpty() };
    const job = addTask(this.lifetime, 'reader', client, 'needed', { grace });
    const wait = (signal: AbortSignal): Promise<void> =>
      waitFor((done) => ((this.#endGrace = done), () => {}), signal);
    job.start(wait, signalFor(job.lifetime));
  }

  protected override abort(outcome: Ending): void {
    this.#cut();
    super.abort(outcome);
  }

  readerLeft(reason: Error): void {
    this.#cut();
    giveUpOn(this.lifetime, reason);
  }

  #cut(): void {
    this.#isCut = true;
    this.#results.clear();
    this.unread = 0;
    this.advanceSoon();
  }

  protected completed(): Ending {
    return this.#given === this.#finished ? DONE : cancelled(this.lifetime.cancellation?.reason);
  }

  protected override settle(ending: Ending): void {
    this.#endGrace?.();
    super.settle(ending);
  }
}

export class MapOutlet<Item, T> extends Outlet<T> {
  readonly #mapping: Mapping<Item>;
  readonly #options: MapStreamOptions;
  #group: StreamGroup<Item, T> | undefined;

  constructor(mapping: Mapping<Item>, options: MapStreamOptions) {
    checkItems('items', mapping.items);
    checkFunction('work', mapping.work);
    checkOptions(options ?? null, { ...GROUP_CHECKS, ordered: checkBoolean });
    const { name = 'mapStream', concurrency, ordered, grace, timeout } = options;
    checkCount('concurrency', concurrency);
    super(name);
    this.#mapping = mapping;
    this.#options = { name, concurrency, ordered, grace, timeout };
  }

  protected start(): void {
    const owner = heirOf(this.#mapping.owner);
    if (!owner.isOpen) return this.answer(cancelled(refusal(owner, 'start a stream')));
    if (owner.cancellation) return this.answer(cancelled(owner.cancellation.reason));
    this.#group = new StreamGroup({ ...this.#mapping, owner }, this, this.#options);
    this.#group.run();
  }

  protected resume(): void {
    this.#group?.resume();
  }

  protected stop(reason: Error): void {
    this.#group?.readerLeft(reason);
  }
}
