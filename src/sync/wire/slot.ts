import type { Tape } from './protocol.js';

export const SLOT_BYTES = 32 * 1024;

/** One 16-bit unit leads each item. Any unit below this one is a small whole number. */
const FIRST_TAG = 0xfff0;
const UNDEFINED = FIRST_TAG;
const NULL = FIRST_TAG + 1;
const TRUE = FIRST_TAG + 2;
const FALSE = FIRST_TAG + 3;
const FLOAT = FIRST_TAG + 4;
const STRING = FIRST_TAG + 5;

// Up to this length, a loop beats the call into native code.
const SHORT_STRING = 12;
const LONGEST_FIXED_ITEM = 5;

const float = new Float64Array(1);
const floatUnits = new Uint16Array(float.buffer);

/** Shared memory for one small tape of primitives, which then needs no structured clone. */
export class Slot {
  readonly #units: Uint16Array;
  readonly #bytes: Buffer;
  #lastTape: Tape = [];

  constructor(memory: SharedArrayBuffer, offset: number) {
    this.#units = new Uint16Array(memory, offset, SLOT_BYTES / 2);
    this.#bytes = Buffer.from(memory, offset, SLOT_BYTES);
  }

  /** Returns false if the tape is too long, or holds anything else. */
  write(tape: Tape): boolean {
    const units = this.#units;
    const end = units.length - LONGEST_FIXED_ITEM;
    if (tape.length > end) return false;
    units[0] = tape.length;
    let at = 1;
    for (const item of tape) {
      if (at > end) return false;
      if (typeof item === 'number') {
        if (item < FIRST_TAG && Object.is(item, item & 0xffff)) {
          units[at++] = item;
        } else {
          float[0] = item;
          units[at++] = FLOAT;
          for (let i = 0; i < 4; i++) units[at++] = floatUnits[i] as number;
        }
      } else if (typeof item === 'string') {
        const { length } = item;
        if (at + length > end) return false;
        units[at++] = STRING;
        units[at++] = length;
        // UTF-16, since UTF-8 would lose a lone surrogate.
        if (length > SHORT_STRING) this.#bytes.write(item, at * 2, 'utf16le');
        else for (let i = 0; i < length; i++) units[at + i] = item.charCodeAt(i);
        at += length;
      } else if (item === null) units[at++] = NULL;
      else if (item === undefined) units[at++] = UNDEFINED;
      else if (typeof item === 'boolean') units[at++] = item ? TRUE : FALSE;
      else return false;
    }
    return true;
  }

  read(): Tape {
    const units = this.#units;
    const tape: Tape = [];
    let at = 1;
    for (let left = units[0] as number; left > 0; left--) {
      const unit = units[at++] as number;
      if (unit < FIRST_TAG) {
        tape.push(unit);
      } else if (unit === STRING) {
        const length = units[at++] as number;
        tape.push(this.#readString(at, length, this.#lastTape[tape.length]));
        at += length;
      } else if (unit === FLOAT) {
        for (let i = 0; i < 4; i++) floatUnits[i] = units[at++] as number;
        tape.push(float[0]);
      } else if (unit === NULL) tape.push(null);
      else tape.push(unit === UNDEFINED ? undefined : unit === TRUE);
    }
    return (this.#lastTape = tape);
  }

  #readString(at: number, length: number, likely: unknown): string {
    const units = this.#units;
    if (length > SHORT_STRING) return this.#bytes.toString('utf16le', at * 2, (at + length) * 2);
    // Keys repeat from call to call, and one that the engine has already interned is far cheaper.
    let same = 0;
    if (typeof likely === 'string' && likely.length === length) {
      while (same < length && likely.charCodeAt(same) === units[at + same]) same++;
      if (same === length) return likely;
    }
    let text = '';
    for (let i = 0; i < length; i++) text += String.fromCharCode(units[at + i] as number);
    return text;
  }
}
