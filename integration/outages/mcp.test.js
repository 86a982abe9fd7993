// The MCP SDK answers an aborted signal with an error of its own, which only quotes the reason.

import { fileURLToPath } from 'node:url';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StdioClientTransport } from '@modelcontextprotocol/sdk/client/stdio.js';
import { ErrorCode } from '@modelcontextprotocol/sdk/types.js';
import { test } from 'tenure/vitest';
import { expect } from 'vitest';
import { collector, failureOf } from '../../test/support/steer.js';
import { eventually, range } from './support.js';

const SERVER = fileURLToPath(new URL('mcp-server.js', import.meta.url));
const TIMED_OUT = { name: 'McpError', code: ErrorCode.RequestTimeout };

async function tools(scope) {
  const transport = new StdioClientTransport({ command: process.execPath, args: [SERVER] });
  const client = new Client({ name: 'agent', version: '1.0.0' });
  scope.defer(() => client.close());
  await client.connect(transport, { signal: scope.signal });
  return { client, pid: transport.pid };
}

test('a close during parallel tool calls is clean, and leaves no process', async ({ scope }) => {
  const { errors, onError } = collector();
  const agent = scope.child({ name: 'agent', onError });
  const { client, pid } = await agent.acquire(tools);

  let begun = 0;
  const rejections = [];
  async function call({ signal }) {
    try {
      await client.callTool({ name: 'wait' }, undefined, { signal, onprogress: () => begun++ });
    } catch (error) {
      rejections.push(error);
      throw error;
    }
  }
  void agent.spawn(call);
  agent.forget(call);
  void agent.spawn((own) => own.map(range(0, 4), call));
  await eventually(() => begun === 6);
  expect(process.kill(pid, 0)).toBe(true);

  await agent.disposeAsync();
  expect(errors).toEqual([]);
  expect(rejections).toMatchObject(range(0, 6).map(() => TIMED_OUT));
  expect(() => process.kill(pid, 0)).toThrow('ESRCH');
});

test("the SDK's own timeout during a close, which has the same code, is a failure", async ({
  scope,
}) => {
  const agent = scope.child({ name: 'agent' });
  const { client } = await agent.acquire(tools);
  const options = { timeout: 50, onprogress: () => {} };
  void agent.spawn(() => client.callTool({ name: 'wait' }, undefined, options));
  expect(await failureOf(agent.disposeAsync())).toMatchObject(TIMED_OUT);
});
