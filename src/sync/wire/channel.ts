import { receiveMessageOnPort, type MessagePort } from 'node:worker_threads';
import { Bell, COUNT_MASK } from './bell.js';
import { Decoder } from './decode.js';
import { Head, Mark, Part } from './format.js';
import { Inbox, Word } from './protocol.js';
import { Reader } from './reader.js';
import { Writer } from './writer.js';

/** Up to this many units, a loop beats making a view to copy from. */
const SHORT_COPY = 96;

/** The most units that are kept for the next message to be written in. */
const LARGEST_SPARE = 2 ** 21;

const SLOT_UNITS = (Inbox.Size - Inbox.Slot) * 2;

/** What goes through the port: the attachments, and the units unless they are in the slot. */
type Parcel = [attachments: unknown[] | undefined, units?: Uint16Array];

/**
 * One end of an ordered stream of messages, which needs no event loop. A message goes through the
 * shared slot if it fits and the slot is free, and through the port otherwise.
 */
export class Channel {
  readonly words: Int32Array;
  readonly bell: Bell;
  readonly port: MessagePort;
  readonly #in: number;
  readonly #out: number;
  readonly #inSlot: Reader;
  readonly #outSlot: Uint16Array;
  #spare: Writer | undefined;
  /** Reads the large value that is arriving. */
  #ahead: Decoder | undefined;
  #received = 0;
  #sent = 0;
  /** The number of the message in the slot, until a message from the other side frees it. */
  #unread: number | undefined;

  constructor(memory: SharedArrayBuffer, port: MessagePort, side: 'caller' | 'worker') {
    const slotOf = (inbox: number): Uint16Array =>
      new Uint16Array(memory, (inbox + Inbox.Slot) * Int32Array.BYTES_PER_ELEMENT, SLOT_UNITS);
    this.words = new Int32Array(memory);
    this.port = port;
    this.#in = side === 'caller' ? Word.ToCaller : Word.ToWorker;
    this.#out = side === 'caller' ? Word.ToWorker : Word.ToCaller;
    this.#inSlot = new Reader(slotOf(this.#in));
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
    this.#post(message, 0, message.hasSentAhead ? Part.Last : Part.Whole);
    message.hasSentAhead = false;
    if (message.units.length <= LARGEST_SPARE) this.#spare = message;
  }

  /** Sends ahead what has been written of a value, from `from` on. */
  sendAhead(message: Writer, from: number): void {
    message.unit(Mark.Pause);
    this.#post(message, from, message.hasSentAhead ? Part.Next : Part.First);
    message.hasSentAhead = true;
  }

  #post(message: Writer, from: number, part: Part): void {
    const { units, length, attachments } = message;
    const number = (this.#sent + 1) | 0;
    const size = Head.Length + length - from;
    const isInSlot = this.#unread === undefined && size <= SLOT_UNITS;
    const copy = isInSlot ? this.#outSlot : new Uint16Array(size);
    copy[Head.Acknowledged] = this.#received;
    copy[Head.HasAttachments] = attachments ? 1 : 0;
    copy[Head.Part] = part;
    if (size > SHORT_COPY) copy.set(units.subarray(from, length), Head.Length);
    else for (let at = from; at < length; at++) copy[at - from + Head.Length] = units[at] as number;
    if (isInSlot) {
      if (attachments) this.port.postMessage([attachments] satisfies Parcel);
      this.words[this.#out + Inbox.SlotNumber] = this.#unread = number;
    } else {
      this.port.postMessage([attachments, copy] satisfies Parcel, [copy.buffer as ArrayBuffer]);
    }
    this.#sent = number;
    this.bell.ring(1);
    message.truncate(from);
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
      message = new Reader(units as Uint16Array).open(attachments);
    }
    const unread = this.#unread;
    const acknowledged = message.units[Head.Acknowledged] as number;
    if (unread !== undefined && ((acknowledged - unread) & COUNT_MASK) < COUNT_MASK / 2)
      this.#unread = undefined;
    // oxlint-disable-next-line typescript/no-unsafe-enum-assignment
    const part = message.units[Head.Part] as Part;
    if (part === Part.First) this.#ahead = new Decoder();
    if (part === Part.Last) [message.ahead, this.#ahead] = [this.#ahead, undefined];
    if (part === Part.Whole || part === Part.Last) return message;
    this.#ahead?.readAhead(message);
    return undefined;
  }

  #takeParcel(): Parcel {
    return receiveMessageOnPort(this.port)?.message as Parcel;
  }
}
