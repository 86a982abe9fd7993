let last = 0;

/** A number above every earlier one. Only the order of two is ever used: which came first. */
export function nextSerial(): number {
  return ++last;
}
