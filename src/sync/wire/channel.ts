import { receiveMessageOnPort, type MessagePort } from 'node:worker_threads';
import { Bell, ring } from './bell.js';
import { Inbox, Word, type Tape } from './protocol.js';
import { Slot, SLOT_BYTES } from './slot.js';

const WORD_BYTES = Word.Count * Int32Array.BYTES_PER_ELEMENT;

export function allocateMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(WORD_BYTES + 2 * SLOT_BYTES);
}

/**
 * One end of an ordered stream of tapes, which needs no event loop. A tape goes through the shared
 * slot if it fits and the slot is free, and through the port otherwise.
 */
export class Channel {
  readonly words: Int32Array;
  readonly bell: Bell;
  readonly #port: MessagePort;
  readonly #in: number;
  readonly #out: number;
  readonly #inSlot: Slot;
  readonly #outSlot: Slot;
  #received = 0;
  #sent = 0;

  constructor(memory: SharedArrayBuffer, port: MessagePort, side: 'caller' | 'worker') {
    const isCaller = side === 'caller';
    this.words = new Int32Array(memory, 0, Word.Count);
    this.#port = port;
    this.#in = isCaller ? Word.ToCaller : Word.ToWorker;
    this.#out = isCaller ? Word.ToWorker : Word.ToCaller;
    this.#inSlot = new Slot(memory, WORD_BYTES + (isCaller ? 0 : SLOT_BYTES));
    this.#outSlot = new Slot(memory, WORD_BYTES + (isCaller ? SLOT_BYTES : 0));
    this.bell = new Bell(this.words, this.#in + Inbox.Bell);
  }

  send(tape: Tape, transfer?: ArrayBuffer[]): void {
    const { words } = this;
    const out = this.#out;
    const number = (this.#sent + 1) | 0;
    if (Atomics.load(words, out + Inbox.SlotIsFull) === 0 && this.#outSlot.write(tape)) {
      words[out + Inbox.SlotNumber] = number;
      Atomics.store(words, out + Inbox.SlotIsFull, 1);
    } else {
      this.#port.postMessage(tape, transfer);
    }
    Atomics.store(words, out + Inbox.Sent, (this.#sent = number));
    this.ring();
  }

  /** Wakes the other side. */
  ring(): void {
    ring(this.words, this.#out + Inbox.Bell);
  }

  get hasMessage(): boolean {
    return Atomics.load(this.words, this.#in + Inbox.Sent) !== this.#received;
  }

  receive(): Tape | undefined {
    if (!this.hasMessage) return undefined;
    const { words } = this;
    const inbox = this.#in;
    const number = (this.#received = (this.#received + 1) | 0);
    if (
      Atomics.load(words, inbox + Inbox.SlotIsFull) &&
      words[inbox + Inbox.SlotNumber] === number
    ) {
      const tape = this.#inSlot.read();
      Atomics.store(words, inbox + Inbox.SlotIsFull, 0);
      return tape;
    }
    return receiveMessageOnPort(this.#port)?.message as Tape | undefined;
  }
}
