import { JSDOM } from 'jsdom';
import { act, Component, createElement, StrictMode } from 'react';
import { flushSync } from 'react-dom';
import { createRoot } from 'react-dom/client';
import { sleep } from 'tenure';
import { fixture, test as base } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { captureConsole, gate, raise, settle } from '../../test/support/steer.js';
import { recipe } from './support.js';

const { useResource } = await recipe('use-resource.ts');

class Boundary extends Component {
  state = {};
  static getDerivedStateFromError = (error) => ({ error });
  render = () => this.state.error?.message ?? this.props.children;
}

/** Does something, and lets React and the scopes finish with it. */
const step = async (action) => (await act(async () => action()), act(settle));

/** A page in StrictMode. `rendered` has each value that the hook gave, with its resource. */
function strictPage(scope) {
  const { window } = new JSDOM();
  vi.stubGlobal('window', window).stubGlobal('IS_REACT_ACT_ENVIRONMENT', true);
  scope.defer(() => (vi.unstubAllGlobals(), window.close()));
  const element = window.document.createElement('div');
  const root = createRoot(element, { onCaughtError() {} });
  const unmount = () => step(() => root.unmount());
  scope.defer(unmount);
  const rendered = new Set();
  function View({ resource }) {
    const value = useResource(resource);
    if (value) rendered.add(`${resource.name}: ${value}`);
    return value ?? 'opening';
  }
  const tree = (resource) =>
    createElement(StrictMode, {}, createElement(Boundary, {}, createElement(View, { resource })));
  return {
    show: (resource) => step(() => root.render(tree(resource))),
    showNow: (resource) => flushSync(() => root.render(tree(resource))),
    text: () => element.textContent,
    unmount,
    rendered,
    printed: captureConsole(),
  };
}

const test = base.extend({ page: fixture(strictPage) });

/** A resource whose nth opening gives `${name} n`, after `wait`. */
function counted(name, wait) {
  const open = new Set();
  let count = 0;
  function resource(scope) {
    const value = `${name} ${++count}`;
    open.add(scope.adopt(value, () => open.delete(value)));
    return wait?.(scope, count)?.then(() => value) ?? value;
  }
  return [Object.defineProperty(resource, 'name', { value: name }), () => [...open]];
}

test("StrictMode's double effect leaves one open, and an unmount none", async ({ page }) => {
  const [room, open] = counted('room');
  await page.show(room);
  expect([page.text(), open()]).toEqual(['room 2', ['room 2']]);
  await page.unmount();
  expect([open(), page.printed()]).toEqual([[], []]);
});

test("the value of StrictMode's first run is never rendered", async ({ page }) => {
  const second = gate();
  await page.show(counted('room', (_, count) => (count === 2 ? second.passed : undefined))[0]);
  await step(second.open);
  expect([...page.rendered]).toEqual(['room: room 2']);
});

test('an unmount cancels the opening, in silence', async ({ page }) => {
  const [room, open] = counted('room', (scope) => sleep(Infinity, scope));
  await page.show(room);
  expect([page.text(), open()]).toEqual(['opening', ['room 2']]);
  await page.unmount();
  expect([open(), page.printed()]).toEqual([[], []]);
});

test('an opening that ends after the unmount is released', async ({ page }) => {
  const late = gate();
  const [room, open] = counted('room', () => late.passed);
  await page.show(room);
  await page.unmount();
  await step(late.open);
  expect([open(), [...page.rendered], page.printed()]).toEqual([[], [], []]);
});

test('a change of resource never renders the old value, even on a return', async ({ page }) => {
  const [room, open] = counted('room', (scope, n) => (n > 2 ? sleep(Infinity, scope) : undefined));
  await page.show(room);
  await page.show(counted('hall', (scope) => sleep(Infinity, scope))[0]);
  expect([page.text(), open()]).toEqual(['opening', []]);
  await page.show(room);
  expect([page.text(), [...page.rendered]]).toEqual(['opening', ['room: room 2']]);
});

test('nor does a change that comes just as the opening ends', async ({ page }) => {
  const [hall] = counted('hall', (scope) => sleep(Infinity, scope));
  for (let ticks = 0; ticks < 10; ticks++) {
    let opening = gate();
    const [room] = counted('room', () => opening.passed);
    await page.show(room);
    await step(async () => {
      opening.open();
      for (let tick = 0; tick < ticks; tick++) await Promise.resolve();
      page.showNow(hall);
    });
    opening = gate();
    page.rendered.clear();
    await page.show(room);
    expect([...page.rendered]).toEqual([]);
    await step(opening.open);
  }
});

test('a failed opening reaches the error boundary', async ({ page }) => {
  const [room, open] = counted('room', () => Promise.reject(new Error('no entry')));
  await page.show(room);
  expect([page.text(), open()]).toEqual(['no entry', []]);
});

test('so does a failure of the open resource', async ({ page }) => {
  let latest;
  const [room, open] = counted('room', (scope) => void (latest = scope));
  await page.show(room);
  await step(() => latest.fail(new Error('line lost')));
  expect([page.text(), open()]).toEqual(['line lost', []]);
});

test('a cleanup that fails after the unmount is printed', async ({ page }) => {
  const stuck = (scope, count) =>
    count === 2 ? scope.defer(raise(new Error('stuck'))) : undefined;
  await page.show(counted('room', stuck)[0]);
  await page.unmount();
  expect(page.printed()).toEqual([expect.stringMatching('Error: stuck')]);
});
