import { parentPort, receiveMessageOnPort } from 'node:worker_threads';
import { claimStart, Word, type Exit, type News, type Output } from '../wire/protocol.js';
import type { Threads } from './launch.js';

const VANISHED: Exit = { exitCode: 1, wasTerminated: true, error: undefined, errorCode: undefined };

/** Prints what the worker writes, whether the caller is blocked or not, and learns how it ended. */
export class Monitor {
  readonly #threads: Threads;
  #printed = 0;
  #exit: Exit | undefined;

  constructor(threads: Threads) {
    this.#threads = threads;
    threads.outputPort.on('message', (output: Output) => this.#printNext(output)).unref();
    threads.supervisorPort.on('message', (news: News) => this.#hear(news)).unref();
  }

  /** Prints all that has been sent by now. */
  flush(): void {
    const { channel, outputPort } = this.#threads;
    const sent = Atomics.load(channel.words, Word.Outputs);
    while (((sent - this.#printed) | 0) > 0) {
      const received = receiveMessageOnPort(outputPort);
      if (!received) return;
      this.#printNext(received.message as Output);
    }
  }

  /** How the worker ended, if it has. */
  get exit(): Exit | undefined {
    const { channel, supervisorPort } = this.#threads;
    while (!this.#exit && Atomics.load(channel.words, Word.Gone)) {
      // The supervisor sends the exit before it sets the word.
      this.#hear((receiveMessageOnPort(supervisorPort)?.message as News | undefined) ?? VANISHED);
    }
    return this.#exit;
  }

  /** Calls off a supervisor that has not started by now: if it never does, nobody would say so. */
  giveUpOnStart(): void {
    if (claimStart(this.#threads.channel.words)) this.#exit = VANISHED;
  }

  #hear(news: News): void {
    if ('stream' in news) process[news.stream].write(news.chunk);
    else if ('watched' in news) tellWatcher(news.watched);
    else this.#exit = news;
  }

  #printNext(output: Output): void {
    this.#printed = (this.#printed + 1) | 0;
    Atomics.store(this.#threads.channel.words, Word.Printed, this.#printed);
    this.#hear(output);
  }
}

/** Node relays such a message by itself only from a thread right below the main one. */
function tellWatcher(message: object): void {
  if (!process.env['WATCH_REPORT_DEPENDENCIES']) return;
  if (parentPort) parentPort.postMessage(message);
  else if (process.connected) process.send?.(message);
}
