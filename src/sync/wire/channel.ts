import { receiveMessageOnPort, type MessagePort } from 'node:worker_threads';
import { Bell, COUNT_MASK, ring, ringForMessage } from './bell.js';
import { decodeAhead } from './decode.js';
import { Head, Mark, Part } from './format.js';
import { Inbox, Word } from './protocol.js';
import { Reader, type Unfinished } from './reader.js';
import { Writer } from './writer.js';

/** Up to this many units, a loop beats making a view to copy from. */
const SHORT_COPY = 96;

/** The most units that are kept for the next message to be written in. */
const LARGEST_SPARE = 2 ** 21;

const SLOT_UNITS = (Inbox.Size - Inbox.Slot) * 2;

/** What goes through the port: the attachments, and the units unless they are in the slot. */
type Parcel = [attachments: unknown[] | undefined, units?: Uint16Array];

export function allocateMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(Word.Count * Int32Array.BYTES_PER_ELEMENT);
}

/**
 * One end of an ordered stream of messages, which needs no event loop. A message goes through the
 * shared slot if it fits and the slot is free, and through the port otherwise.
 */
export class Channel {
  readonly words: Int32Array;
  readonly bell: Bell;
  readonly #port: MessagePort;
  readonly #in: number;
  readonly #out: number;
  readonly #inSlot: Reader;
  readonly #outSlot: Uint16Array;
  #spare: Writer | undefined;
  #part: Writer | undefined;
  #unfinished: Unfinished | undefined;
  #received = 0;
  #sent = 0;
  /** The number of the message in the slot, until a message from the other side frees it. */
  #unread: number | undefined;

  constructor(memory: SharedArrayBuffer, port: MessagePort, side: 'caller' | 'worker') {
    const slotOf = (inbox: number): Uint16Array =>
      new Uint16Array(memory, (inbox + Inbox.Slot) * Int32Array.BYTES_PER_ELEMENT, SLOT_UNITS);
    this.words = new Int32Array(memory);
    this.#port = port;
    this.#in = side === 'caller' ? Word.ToCaller : Word.ToWorker;
    this.#out = side === 'caller' ? Word.ToWorker : Word.ToCaller;
    this.#inSlot = new Reader(slotOf(this.#in), this.#takeUnfinished);
    this.#outSlot = slotOf(this.#out);
    this.bell = new Bell(this.words, this.#in, this.#out);
  }

  /** Starts a message. Several can be under way, since writing one may run a getter. */
  begin(type: number, id: number): Writer {
    const message = this.#spare ?? new Writer();
    this.#spare = undefined;
    message.number(type);
    message.number(id);
    return message;
  }

  send(message: Writer): void {
    this.#post(message, Part.Main);
    if (message.units.length <= LARGEST_SPARE) this.#spare = message;
  }

  /** Sends ahead what has been written of a value, from `from` on. */
  sendAhead(message: Writer, from: number, kind: Part): void {
    const part = (this.#part ??= new Writer());
    part.clear();
    message.moveTo(part, from);
    part.unit(Mark.Pause);
    this.#post(part, kind);
    if (part.units.length > LARGEST_SPARE) this.#part = undefined;
  }

  #post(message: Writer, kind: Part): void {
    const { units, length, attachments } = message;
    const number = (this.#sent + 1) | 0;
    units[Head.Acknowledged] = this.#received;
    units[Head.HasAttachments] = attachments ? 1 : 0;
    units[Head.Part] = kind;
    if (this.#unread === undefined && length <= SLOT_UNITS) {
      if (attachments) this.#port.postMessage([attachments] satisfies Parcel);
      const slot = this.#outSlot;
      if (length > SHORT_COPY) slot.set(units.subarray(0, length));
      else for (let at = length - 1; at >= 0; at--) slot[at] = units[at] as number;
      this.words[this.#out + Inbox.SlotNumber] = this.#unread = number;
    } else {
      const copy = units.slice(0, length);
      this.#port.postMessage([attachments, copy] satisfies Parcel, [copy.buffer]);
    }
    this.#sent = number;
    ringForMessage(this.words, this.#out);
    message.clear();
  }

  /** Wakes the other side. */
  ring(): void {
    ring(this.words, this.#out);
  }

  get hasMessage(): boolean {
    return ((this.bell.rings - this.#received) & COUNT_MASK) !== 0;
  }

  /**
   * The next message, which must be read before this side sends or receives another. A part that
   * was sent ahead is read here, and gives nothing.
   */
  receive(): Reader | undefined {
    if (!this.hasMessage) return undefined;
    this.#received = (this.#received + 1) | 0;
    let message = this.#inSlot;
    if (this.words[this.#in + Inbox.SlotNumber] === this.#received) {
      message.open(message.units[Head.HasAttachments] ? this.#takeParcel()[0] : undefined);
    } else {
      const [attachments, units] = this.#takeParcel();
      message = new Reader(units as Uint16Array, this.#takeUnfinished).open(attachments);
    }
    const unread = this.#unread;
    const acknowledged = message.units[Head.Acknowledged] as number;
    if (unread !== undefined && ((acknowledged - unread) & COUNT_MASK) < COUNT_MASK / 2)
      this.#unread = undefined;
    const kind = message.part;
    if (kind === Part.First) this.#unfinished = decodeAhead(message);
    else if (kind === Part.Next) this.#unfinished?.resume(message);
    return kind === Part.Main ? message : undefined;
  }

  readonly #takeUnfinished = (): Unfinished => {
    const unfinished = this.#unfinished as Unfinished;
    this.#unfinished = undefined;
    return unfinished;
  };

  #takeParcel(): Parcel {
    return receiveMessageOnPort(this.#port)?.message as Parcel;
  }
}
