import {
  MessageChannel,
  MessagePort,
  receiveMessageOnPort,
  type Worker,
} from 'node:worker_threads';
import { printError } from '../../errors/console.js';
import type { Thrown } from '../../errors/thrown.js';
import { UNREF_CLOCK } from '../../node/clock.js';
import { startTimer } from '../../time/timer.js';
import { now } from '../wire/bell.js';
import { allocateMemory, Channel } from '../wire/channel.js';
import { clone } from '../wire/kinds.js';
import { Word, type Output } from '../wire/protocol.js';
import { exitError, silentEndError } from './faults.js';
import { launchWorker } from './launch.js';
import type { Launch } from './settings.js';

/** Milliseconds between two looks at a silent worker: one that runs out of heap rings no bell. */
const LOOK_EVERY = 40;

/** A terminated thread that is blocked in native code lingers, but will run no more JavaScript. */
const TERMINATION_GRACE = 1000;

/** How the worker ended. No more of its code can run. */
export interface Exit {
  readonly cause: unknown;
  readonly wasTerminated: boolean;
}

/** The worker is terminated at `due`, unless it has had a heartbeat since `beats`. */
interface Deadline {
  due: number;
  beats: number;
  readonly extension: number;
}

/**
 * The worker as its owner sees it: what it prints, and how it ends. Node tells both through the event
 * loop, which a blocked caller does not run, so this looks for itself.
 */
export class Thread {
  readonly channel: Channel;
  exit: Exit | undefined;
  readonly #worker: Worker;
  readonly #outputPort: MessagePort;
  #printed = 0;
  /** What Node has reported. */
  #failure: Thrown | undefined;
  #deadline: Deadline | undefined;
  #terminatedAt: number | undefined;

  constructor(launch: Launch) {
    const [main, output] = [new MessageChannel(), new MessageChannel()];
    const memory = allocateMemory();
    this.#worker = launchWorker(launch, { memory, port: main.port2, outputPort: output.port2 });
    this.#worker.on('error', (error) => this.#hear(error)).unref();
    this.#outputPort = output.port1.on('message', (each: Output) => this.#print(each));
    this.#outputPort.unref();
    this.channel = new Channel(memory, main.port1, 'caller');
  }

  /** Counts up while a worker that is releasing handles still responds. */
  get beats(): number {
    return this.read(Word.Heartbeat);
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
    const isEnding = this.#terminatedAt !== undefined || this.read(Word.IsExiting) !== 0;
    this.channel.bell.wait(rings, Math.min(ms, isEnding ? 1 : LOOK_EVERY));
    if (this.#deadline || this.channel.bell.rings === rings) this.look();
  }

  /** Terminates the worker unless it has a heartbeat within `first` ms, and one in each `extension`. */
  terminateIfSilent(first: number, extension: number): void {
    this.#deadline = { due: now() + first, beats: this.beats, extension };
    // For a caller that stops waiting.
    const keepLooking = (): void => {
      if (!this.look()) startTimer(LOOK_EVERY, keepLooking, UNREF_CLOCK);
    };
    keepLooking();
  }

  /** Finds out whether the worker has ended, and holds it to its deadline. */
  look(): Exit | undefined {
    if (this.exit) return this.exit;
    this.flush();
    // A port learns that its twin has closed from its last message.
    const isGone = !this.#printNext() && !isOpen(this.#outputPort);
    this.deliverEvents();
    if (isGone || now() > (this.#terminatedAt ?? Infinity) + TERMINATION_GRACE) {
      this.exit = { cause: this.#cause(), wasTerminated: this.#terminatedAt !== undefined };
      this.#worker.stdout.unpipe();
      this.#worker.stderr.unpipe();
    } else if (this.#deadline && now() >= this.#deadline.due) {
      this.#enforce(this.#deadline);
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
      for (let next; (next = receiveMessageOnPort(port));) port.emit('message', next.message);
    }
    for (const stream of [worker.stdout, worker.stderr])
      while (stream.readableLength > 0 && stream.read() !== null);
  }

  #enforce(deadline: Deadline): void {
    if (deadline.beats !== this.beats) {
      deadline.beats = this.beats;
      deadline.due = now() + deadline.extension;
      return;
    }
    deadline.due = Infinity;
    this.#terminatedAt = now();
    void this.#worker.terminate();
    // Terminating references it again.
    this.#worker.unref();
  }

  #cause(): unknown {
    if (this.#failure) return this.#failure.error;
    if (this.read(Word.IsExiting)) return exitError(this.read(Word.ExitCode));
    return silentEndError(this.read(Word.Started) !== 0);
  }

  #hear(error: unknown): void {
    // The call has failed by now, and could not tell why.
    if (this.exit && !this.read(Word.Started)) printError(error, 'A bridge could not start:');
    this.#failure ??= { error };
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

/** A transfer refuses a closed port before it reads its value, and does not happen if that throws. */
function isOpen(port: MessagePort): boolean {
  const probe = {
    get value(): never {
      throw probe;
    },
  };
  try {
    clone(probe, { transfer: [port] });
  } catch (error) {
    if (error === probe) return true;
    if ((error as Error).name !== 'DataCloneError') throw error;
  }
  return false;
}
