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
  #slotNumber = 0;

  constructor(memory: SharedArrayBuffer, port: MessagePort, side: 'caller' | 'worker') {
    const isCaller = side === 'caller';
    this.words = new Int32Array(memory, 0, Word.Count);
    this.#port = port;
    this.#in = isCaller ? Word.ToCaller : Word.ToWorker;
    this.#out = isCaller ? Word.ToWorker : Word.ToCaller;
    this.#inSlot = new Slot(memory, WORD_BYTES + (isCaller ? 0 : SLOT_BYTES));
    this.#outSlot = new Slot(memory, WORD_BYTES + (isCaller ? SLOT_BYTES : 0));
    this.bell = new Bell(this.words, this.#in);
  }

  send(tape: Tape): void {
    const { words } = this;
    const out = this.#out;
    const number = (this.#sent + 1) | 0;
    // The slot is free once a message from the other side says so. That takes no write of its own.
    const acknowledged = Atomics.load(words, this.#in + Inbox.Acknowledged);
    const isSlotFree = ((acknowledged - this.#slotNumber) | 0) >= 0;
    if (isSlotFree && this.#outSlot.write(tape)) {
      words[out + Inbox.SlotNumber] = this.#slotNumber = number;
    } else {
      this.#port.postMessage(tape);
    }
    Atomics.store(words, out + Inbox.Acknowledged, this.#received);
    Atomics.store(words, out + Inbox.Sent, (this.#sent = number));
    this.ring();
  }

  /** Wakes the other side. */
  ring(): void {
    ring(this.words, this.#out);
  }

  get hasMessage(): boolean {
    return Atomics.load(this.words, this.#in + Inbox.Sent) !== this.#received;
  }

  receive(): Tape | undefined {
    if (!this.hasMessage) return undefined;
    this.#received = (this.#received + 1) | 0;
    if (this.words[this.#in + Inbox.SlotNumber] === this.#received) return this.#inSlot.read();
    return receiveMessageOnPort(this.#port)?.message as Tape | undefined;
  }
}
