// Numbers and marks share the range of a unit.
/* oxlint-disable typescript/no-unsafe-enum-comparison */

import { Mark } from './format.js';

const FIRST_CAPACITY = 256;

/** Up to this length, a loop beats the call into native code. */
const LONGEST_SHORT = 31;

/** A longer string would not fit in shared memory, and the port carries it with fewer copies. */
const LONGEST_INLINE = 100_000;

const float = new Float64Array(1);
const floatUnits = new Uint16Array(float.buffer);

/** A message that is being written. */
export class Writer {
  units = new Uint16Array(FIRST_CAPACITY);
  length = 0;
  attachments: unknown[] | undefined;
  hasSentAhead = false;
  #bytes: Buffer | undefined;

  /** Drops the attachments, and the units from `from` on. */
  truncate(from: number): void {
    this.length = from;
    this.attachments = undefined;
  }

  unit(unit: number): void {
    if (this.length === this.units.length) this.#reserve(1);
    this.units[this.length++] = unit;
  }

  number(value: number): void {
    if (Object.is(value, value & 0x7fff) && value < Mark.Undefined) return this.unit(value);
    const units = this.#reserve(5);
    float[0] = value;
    units[this.length++] = Mark.Float;
    for (let i = 0; i < 4; i++) units[this.length++] = floatUnits[i] as number;
  }

  string(text: string): void {
    const { length } = text;
    if (length > LONGEST_SHORT) return this.#longString(text);
    const units = this.#reserve(length + 1);
    const at = this.length + 1;
    units[at - 1] = Mark.ShortString + length;
    for (let i = 0; i < length; i++) units[at + i] = text.charCodeAt(i);
    this.length = at + length;
  }

  /** Writes a primitive other than a symbol. Returns false for anything else. */
  primitive(value: unknown): boolean {
    if (typeof value === 'string') this.string(value);
    else if (typeof value === 'number') this.number(value);
    else if (value === null) this.unit(Mark.Null);
    else if (typeof value === 'object') return false;
    else if (typeof value === 'boolean') this.unit(value ? Mark.True : Mark.False);
    else if (value === undefined) this.unit(Mark.Undefined);
    else if (typeof value === 'bigint') this.attach(value);
    else return false;
    return true;
  }

  /** Writes primitives, with `undefined` for anything else. */
  list(values: readonly unknown[]): void {
    this.number(values.length);
    for (const value of values) if (!this.primitive(value)) this.unit(Mark.Undefined);
  }

  attach(value: unknown): void {
    (this.attachments ??= []).push(value);
    this.unit(Mark.Attached);
  }

  #longString(text: string): void {
    const { length } = text;
    if (length > LONGEST_INLINE) return this.attach(text);
    // Not UTF-8, which would lose a lone surrogate. V8 knows of most strings that this cannot match.
    const isWide = /[\u0100-\uffff]/.test(text);
    const size = isWide ? length : (length + 1) >> 1;
    this.unit(isWide ? Mark.Utf16 : Mark.Latin1);
    this.number(length);
    const { buffer } = this.#reserve(size);
    (this.#bytes ??= Buffer.from(buffer)).write(
      text,
      this.length * 2,
      isWide ? 'utf16le' : 'latin1',
    );
    this.length += size;
  }

  #reserve(count: number): Uint16Array {
    const old = this.units;
    if (this.length + count <= old.length) return old;
    this.units = new Uint16Array((this.length + count) * 2);
    this.units.set(old);
    this.#bytes = undefined;
    return this.units;
  }
}
