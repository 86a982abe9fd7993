import { plain } from './errors/text.js';
import type { ScopeSnapshot } from './types.js';

const MOST_LINES = 200;

/** Draws a snapshot as `console.log` shows it. */
export function drawTree(root: ScopeSnapshot): string {
  const lines: string[] = [];
  const draw = (node: ScopeSnapshot, branch: string, indent: string): void => {
    const made =
      node.age === undefined
        ? ''
        : ` ${node.age} ms old${node.origin ? `, from ${node.origin}` : ''}`;
    lines.push(branch + plain(`${node.name} (${node.kind}, ${node.state})${made}`));
    for (const [index, child] of node.children.entries()) {
      const left = node.children.length - index;
      if (lines.length >= MOST_LINES) return void lines.push(`${indent}└─ … ${left} more`);
      draw(child, indent + (left > 1 ? '├─ ' : '└─ '), indent + (left > 1 ? '│  ' : '   '));
    }
  };
  draw(root, '', '');
  return lines.join('\n');
}
