import type { Worker } from 'node:worker_threads';
import { MessageChannel, MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { printError } from '../../errors/console.js';
import type { Thrown } from '../../errors/thrown.js';
import { UNREF_CLOCK } from '../../node/clock.js';
import { startTimer } from '../../time/timer.js';
import { now } from '../wire/bell.js';
import { Channel } from '../wire/channel.js';
import { checkMarker, isOpen } from '../wire/end.js';
import { Word, type Output } from '../wire/protocol.js';
import { exitError, silentEndError } from './faults.js';
import { launchWorker } from './launch.js';
import type { Launch } from './settings.js';

/** Milliseconds between two looks at a silent worker: one that runs out of heap rings no bell. */
const LOOK_EVERY = 40;

/** How long a thread may linger in native code, once it is terminated, and at most after an exit. */
const TERMINATION_GRACE = 1000;
const LONGEST_EXIT_GRACE = 10_000;

/** A module could post them faster than they are taken. */
const MOST_EVENTS = 10_000;

const running = new Set<Thread>();

/** How the worker ended. No more of its code can run. */
export interface Exit {
  readonly cause: unknown;
  readonly wasTerminated: boolean;
}

/**
 * The worker as its owner sees it: what it prints, and how it ends. Node tells both through the event
 * loop, which a blocked caller does not run, so this looks for itself.
 */
export class Thread {
  readonly channel: Channel;
  exit: Exit | undefined;
  /** Whether it has also let go of all that it held, or has been given up on. */
  isGone = false;
  readonly #exitGrace: number;
  readonly #worker: Worker;
  readonly #outputPort: MessagePort;
  #printed = 0;
  /** What Node has reported. */
  #failure: Thrown | undefined;
  /** Gives the time at which it is to be terminated. */
  #deadline: (() => number) | undefined;
  #wasTerminated = false;
  /** When it counts as gone, whatever it still holds. */
  #givenUpAt = Infinity;

  constructor(launch: Launch) {
    this.#exitGrace = Math.min(2 * launch.closeTimeout, LONGEST_EXIT_GRACE);
    // The new worker's marker could pass for one that has been closed since the last look.
    for (const other of running) checkMarker(other.channel.words);
    const [main, output] = [new MessageChannel(), new MessageChannel()];
    const memory = new SharedArrayBuffer(Word.Count * Int32Array.BYTES_PER_ELEMENT);
    this.#worker = launchWorker(launch, { memory, port: main.port2, outputPort: output.port2 });
    this.#worker.unref();
    this.#worker.on('error', (error) => {
      // The call has failed by now, and could not tell why.
      if (this.exit && !this.read(Word.Started)) printError(error, 'A bridge could not start:');
      this.#failure ??= { error };
    });
    // Only preloads write here. A pipe would put listeners on this process's streams.
    for (const name of ['stdout', 'stderr'] as const) {
      const stream = this.#worker[name].unpipe();
      stream.on('data', (chunk: Buffer) => process[name].write(chunk)).resume();
    }
    this.#outputPort = output.port1.on('message', (each: Output) => this.#print(each));
    this.#outputPort.unref();
    this.channel = new Channel(memory, main.port1, 'caller');
    running.add(this);
  }

  /** When a worker that is releasing handles last responded. */
  get lastBeat(): number {
    // The word holds only the low bits of that time.
    const [beat, time] = [this.read(Word.Heartbeat), Math.floor(now())];
    return time - ((time - beat) >>> 0);
  }

  read(word: Word): number {
    return Atomics.load(this.channel.words, word);
  }

  /** Prints all that has been sent by now. */
  flush(): void {
    const sent = this.read(Word.Outputs);
    while (((sent - this.#printed) | 0) > 0 && this.#printNext());
  }

  /** Blocks until the bell has changed from `rings`, for `ms` at most. `exit` may then be known. */
  wait(rings: number, ms: number): void {
    const isEnding = this.#givenUpAt < Infinity || this.read(Word.IsExiting) !== 0;
    this.channel.bell.wait(rings, Math.min(ms, isEnding ? 1 : LOOK_EVERY));
    if (this.#deadline || this.channel.bell.rings === rings) this.look();
  }

  /** Terminates the worker unless it has a heartbeat within `first` ms, and then in `between`. */
  terminateIfSilent(first: number, between: number): void {
    const asked = Math.floor(now());
    this.#deadline = () => (this.lastBeat >= asked ? this.lastBeat + between : asked + first);
    // For a caller that stops waiting.
    const keepLooking = (): void => {
      this.look();
      if (!this.isGone) startTimer(LOOK_EVERY, keepLooking, UNREF_CLOCK);
    };
    keepLooking();
  }

  /** Finds out whether the worker has ended, and holds it to its deadline. */
  look(): Exit | undefined {
    if (this.isGone) return this.exit;
    this.flush();
    const hasStopped = !this.#printNext() && !isOpen(this.#outputPort, this.channel.port);
    this.deliverEvents();
    if (hasStopped) this.#giveUpIn(checkMarker(this.channel.words) ? this.#exitGrace : 0);
    this.isGone = now() >= this.#givenUpAt;
    if (this.isGone) running.delete(this);
    if (hasStopped || this.isGone) {
      this.exit ??= { cause: this.#cause(), wasTerminated: this.#wasTerminated };
    } else if (this.#givenUpAt === Infinity && this.#deadline && now() >= this.#deadline()) {
      this.#wasTerminated = true;
      this.#giveUpIn(TERMINATION_GRACE);
      void this.#worker.terminate();
      // Terminating references it again.
      this.#worker.unref();
    }
    return this.exit;
  }

  /**
   * Has Node deal now with what it has sent itself from the worker: the error or the output of a
   * preload, and the files that `--watch` is to follow. It keeps those ports on the `Worker`.
   */
  deliverEvents(): void {
    const worker = this.#worker;
    for (const key of Object.getOwnPropertySymbols(worker)) {
      const port = Reflect.get(worker, key) as unknown;
      if (!(port instanceof MessagePort)) continue;
      for (let left = MOST_EVENTS, next; left > 0 && (next = receiveMessageOnPort(port)); left--)
        port.emit('message', next.message);
    }
    for (const stream of [worker.stdout, worker.stderr])
      while (stream.readableLength > 0 && stream.read() !== null);
  }

  #giveUpIn(ms: number): void {
    this.#givenUpAt = Math.min(this.#givenUpAt, now() + ms);
  }

  #cause(): unknown {
    if (this.#failure) return this.#failure.error;
    if (this.read(Word.IsExiting)) return exitError(this.read(Word.ExitCode));
    return silentEndError(this.read(Word.Started) !== 0);
  }

  #printNext(): boolean {
    const received = receiveMessageOnPort(this.#outputPort);
    if (received) this.#print(received.message as Output);
    return received !== undefined;
  }

  #print({ stream, chunk }: Output): void {
    this.#printed = (this.#printed + 1) | 0;
    Atomics.store(this.channel.words, Word.Printed, this.#printed);
    process[stream].write(chunk);
  }
}
