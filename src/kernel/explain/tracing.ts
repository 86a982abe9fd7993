// Publishes openings, tasks, closes and waits for a lease on Node's tracing channels, if anything subscribes.

import { CancelledError } from '../../errors/classes.js';
import { builtin, ifPossible } from '../../platform.js';
import { captureContext } from '../../time/context.js';
import { Failure, type Ending } from '../failure/ending.js';
import type { Lifetime } from '../tree/lifetime.js';

interface Channel {
  /** A method on older versions of workerd. */
  readonly hasSubscribers: boolean | (() => boolean);
  publish(context: object): void;
  runStores(context: object, action: () => void): void;
}

type Event = 'start' | 'end' | 'error' | 'asyncStart' | 'asyncEnd';
export type TracingChannel = Record<Event, Channel> & Partial<Pick<Channel, 'hasSubscribers'>>;

function channelFor(subject: string): TracingChannel | undefined {
  const module = builtin('node:diagnostics_channel') as
    { tracingChannel?(name: string): TracingChannel } | undefined;
  return ifPossible(() => module?.tracingChannel?.(`tenure:${subject}`));
}

export const OPENINGS = /* @__PURE__ */ channelFor('open');
export const TASKS = /* @__PURE__ */ channelFor('task');
export const CLOSES = /* @__PURE__ */ channelFor('close');
const WAITS = /* @__PURE__ */ channelFor('wait');

export function isTraced(channel: TracingChannel | undefined): boolean {
  if (!channel) return false;
  const { hasSubscribers } = channel;
  if (typeof hasSubscribers === 'boolean') return hasSubscribers;
  const { start } = channel;
  return typeof start.hasSubscribers === 'function' ? start.hasSubscribers() : start.hasSubscribers;
}

/** Not the close of a group, of a task that holds nothing, or of what has a span as a resource. */
export function isWorthASpan(closing: Lifetime, isNested: boolean): boolean {
  const { kind, job } = closing;
  const holdsSomething = (closing.members ?? closing.stack) !== undefined;
  if (job) return holdsSomething;
  if (kind === 'resource') return holdsSomething && (!isNested || closing.label !== undefined);
  return kind !== 'task' && kind !== 'value';
}

/** Ends a span, and then calls `next` outside it, so that what follows is not taken for its child. */
export type EndSpan = (ending: Ending | undefined, next: () => void) => void;

/** Runs `action` in a span that is named after a lifetime. */
export function trace(
  channel: TracingChannel | undefined,
  lifetime: Lifetime,
  action: (end: EndSpan) => void,
): void {
  const { part, name, isNamed, parent } = lifetime;
  const { path } = lifetime;
  const namesake = parent?.kind === 'value' ? parent.owner : parent;
  const context = part
    ? { name: part, path: `${path}/${part}`, kind: lifetime.kind }
    : { name, path, kind: (!isNamed && namesake?.kind) || lifetime.kind };
  span(channel as TracingChannel, context, action);
}

/** Gives a borrower's wait a span, if anything subscribes. */
export function traceWait<T>(
  lender: { readonly name: string; readonly kind: string },
  holder: Lifetime,
  waiting: Promise<T>,
): Promise<T> {
  if (!isTraced(WAITS)) return waiting;
  const { name, kind } = lender;
  span(WAITS as TracingChannel, { name, path: `${holder.path}/${name}`, kind }, (end) => {
    waiting = waiting.then(
      (value) => {
        end({ status: 'returned', value }, () => {});
        return value;
      },
      (error: unknown) => {
        const isCancelled =
          error instanceof CancelledError || error === holder.cancellation?.reason;
        end(isCancelled ? undefined : Failure.of(error), () => {});
        throw error;
      },
    );
  });
  return waiting;
}

/** Publishes the events of `tracePromise`. A cancellation is no error. */
function span(
  channel: TracingChannel,
  context: Record<string, unknown>,
  action: (end: EndSpan) => void,
): void {
  const outside = captureContext();
  let isSynchronous = true;
  const leave = (): void => {
    if (isSynchronous) channel.end.publish(context);
    isSynchronous = false;
  };
  channel.start.runStores(context, () => {
    action((ending, next) => {
      leave();
      if (ending?.status === 'returned') context.result = ending.value;
      if (ending?.status === 'failed') {
        context.error = ending.error;
        channel.error.publish(context);
      }
      channel.asyncStart.publish(context);
      channel.asyncEnd.publish(context);
      outside(next);
    });
    leave();
  });
}
