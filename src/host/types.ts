import type { Resource } from '../scope/types.js';
import type { ErrorHandler } from '../types.js';
import type { Service } from './service.js';

/** Options of a {@link Host}. `Overridden` holds the value types of the overridden services. */
export interface HostOptions<Overridden extends readonly unknown[] = readonly unknown[]> {
  /** The first part of every path. Default: `'host'`. */
  readonly name?: string | undefined;
  /**
   * Resources to use in place of some services' `start`. Their needs and `run` stay as they are.
   */
  readonly overrides?:
    | {
        readonly [K in keyof Overridden]: readonly [
          Service<Overridden[K]>,
          Resource<NoInfer<Overridden[K]>>,
        ];
      }
    | undefined;
  /** Milliseconds allowed for each try of each service's `start`. Default: 60,000. */
  readonly startTimeout?: number | undefined;
  /** Milliseconds allowed for each single wait of each service's stop. Default: 10,000. */
  readonly stopTimeout?: number | undefined;
  /** Receives failures of background work, and errors with no caller. Default: `console.error`. */
  readonly onError?: ErrorHandler | undefined;
  /**
   * Recognizes a driver's own word for "cancelled". It is asked only about an error of work whose
   * signal has aborted, and never about that of a cleanup. All the services inherit it.
   */
  readonly isCancellation?: ((error: unknown) => boolean) | undefined;
  /** Told what happens to each service. What it throws goes to `onError`. */
  readonly onEvent?: ((event: HostEvent) => void) | undefined;
}

/** Something that happened to the named service. Durations and delays are in milliseconds. */
export type HostEvent = { readonly service: string } & (
  | { readonly type: 'starting' | 'stopping' }
  | { readonly type: 'started' | 'stopped'; readonly duration: number }
  | { readonly type: 'retrying' | 'restarting'; readonly error: unknown; readonly delay: number }
  | { readonly type: 'failed'; readonly error: unknown }
);

/** How one service is doing. */
export interface ServiceHealth {
  /** `done` means that its `run` returned. Its value stays available until it stops. */
  readonly state:
    'idle' | 'starting' | 'running' | 'restarting' | 'done' | 'failed' | 'stopping' | 'stopped';
  /** How many times its `run` has been restarted, or its value reopened. */
  readonly restarts: number;
}

/** What {@link Host.health} gives, as plain data. */
export interface Health {
  /**
   * True from when every service has started until the stop begins, except during a reopening. A
   * service that is not critical may have failed meanwhile, and be down.
   */
  readonly ready: boolean;
  /** Every service, by name. */
  readonly services: Readonly<Record<string, ServiceHealth>>;
}
