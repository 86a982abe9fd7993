// An MCP server on stdio. Its tool reports that it has begun, and then waits to be cancelled.

import { once } from 'node:events';
import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import { StdioServerTransport } from '@modelcontextprotocol/sdk/server/stdio.js';

const server = new McpServer({ name: 'tools', version: '1.0.0' });
server.registerTool('wait', {}, async ({ signal, sendNotification, _meta: meta }) => {
  const params = { progressToken: meta.progressToken, progress: 0 };
  await sendNotification({ method: 'notifications/progress', params });
  if (!signal.aborted) await once(signal, 'abort');
  return { content: [] };
});
await server.connect(new StdioServerTransport());
