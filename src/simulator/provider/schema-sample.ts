import RandExp from 'randexp';
import type { JsonSchema } from '../../job/job.ts';
import { pick } from './random.ts';

/** The keywords that shape a sample. */
export interface SchemaNode {
  $ref?: string;
  type?: string | string[];
  const?: unknown;
  enum?: unknown[];
  anyOf?: SchemaNode[];
  oneOf?: SchemaNode[];
  allOf?: SchemaNode[];
  properties?: Record<string, SchemaNode>;
  required?: string[];
  items?: SchemaNode;
  prefixItems?: SchemaNode[];
  minItems?: number;
  maxItems?: number;
  minimum?: number;
  maximum?: number;
  exclusiveMinimum?: number;
  exclusiveMaximum?: number;
  multipleOf?: number;
  minLength?: number;
  maxLength?: number;
  pattern?: string;
  format?: string;
}

/** Below this depth a sample takes the smallest value allowed, which ends a recursive schema. */
const RICH_DEPTH = 6;
const MAX_DEPTH = 40;
const MAX_LENGTH = 10_000;

const FORMATS = new Map([
  ['date-time', '2026-01-02T03:04:05Z'],
  ['date', '2026-01-02'],
  ['time', '03:04:05Z'],
  ['duration', 'P1D'],
  ['email', 'synthetic@example.com'],
  ['hostname', 'synthetic.example.com'],
  ['uri', 'https://example.com/synthetic'],
  ['ipv4', '192.0.2.1'],
  ['ipv6', '2001:db8::1'],
  ['uuid', '00000000-0000-4000-8000-000000000000'],
]);

/** Follows a local `$ref`. */
export function resolveRef(root: JsonSchema, ref: string): SchemaNode | undefined {
  if (!ref.startsWith('#')) return undefined;
  const steps = ref.split('/').slice(1);
  return steps.reduce<JsonSchema | undefined>(
    (node, step) => node?.[step.replaceAll('~1', '/').replaceAll('~0', '~')] as JsonSchema | undefined,
    root,
  );
}

/** A value that fits the schema, with `text` wherever any string will do. */
export function sampleOf(root: JsonSchema, text: string, random: () => number): unknown {
  function sample(node: SchemaNode, depth: number): unknown {
    if (depth > MAX_DEPTH) return null;
    const isRich = depth < RICH_DEPTH;
    const { $ref, allOf, anyOf, oneOf, ...own } = node;
    if ($ref) return sample(merged([resolveRef(root, $ref) ?? {}, own]), depth + 1);
    if (allOf) {
      const parts = allOf.map((part) => (part.$ref ? (resolveRef(root, part.$ref) ?? {}) : part));
      return sample(merged([...parts, { ...own, anyOf, oneOf }]), depth + 1);
    }
    const branches = anyOf ?? oneOf;
    if (branches) {
      const branch = choose(branches, ({ type }) => type === 'null', isRich);
      return sample(merged([own, branch]), depth + 1);
    }
    if (node.const !== undefined) return node.const;
    if (node.enum) return choose(node.enum, (value) => value === null, isRich);

    const types = [node.type ?? (node.properties ? 'object' : node.items ? 'array' : 'string')].flat();
    switch (choose(types, (type) => type === 'null', isRich)) {
      case 'object':
        return Object.fromEntries(
          Object.entries(node.properties ?? {})
            .filter(([name]) => isRich || node.required?.includes(name))
            .map(([name, property]) => [name, sample(property, depth + 1)]),
        );
      case 'array':
        return sampleList(node, depth);
      case 'string':
        return sampleString(node, text, random);
      case 'integer':
        return sampleNumber(node, node.multipleOf ?? 1, [1, 5], random);
      case 'number':
        return sampleNumber(node, node.multipleOf, [0, 1], random);
      case 'boolean':
        return random() < 0.5;
      default:
        return null;
    }
  }

  /** Null is a poor sample, so it is chosen only to end a deep value. */
  function choose<T>(choices: T[], isNull: (choice: T) => boolean, isRich: boolean): T {
    const preferred = choices.filter((choice) => isNull(choice) !== isRich);
    return pick(preferred.length > 0 ? preferred : choices, random);
  }

  /** Items are distinct where they can be, since some dialects cannot be told of `uniqueItems`. */
  function sampleList(node: SchemaNode, depth: number): unknown[] {
    const { minItems = 0, maxItems = MAX_LENGTH, items = {}, prefixItems } = node;
    if (prefixItems) return prefixItems.map((item) => sample(item, depth + 1));
    const wanted = depth < RICH_DEPTH ? 1 + Math.floor(random() * 2) : 0;
    const length = Math.min(Math.max(minItems, wanted), maxItems, MAX_LENGTH);
    const distinct = new Map<string, unknown>();
    for (let tries = 0; distinct.size < length && tries < Math.max(length, minItems * 8); tries++) {
      const item = sample(items, depth + 1);
      distinct.set(JSON.stringify(item), item);
    }
    const list = [...distinct.values()];
    while (list.length < Math.min(minItems, length)) {
      list.push(list[0] === text ? `${text} ${list.length}` : list[0]);
    }
    return list;
  }

  return sample(root, 0);
}

function merged(nodes: SchemaNode[]): SchemaNode {
  const all: SchemaNode = Object.assign({}, ...nodes);
  if (!all.properties) return all;
  return {
    ...all,
    properties: Object.fromEntries(nodes.flatMap((node) => Object.entries(node.properties ?? {}))),
    required: nodes.flatMap((node) => node.required ?? []),
  };
}

function sampleString(
  { format, pattern, minLength = 0, maxLength }: SchemaNode,
  text: string,
  random: () => number,
): string {
  const formatted = FORMATS.get(format ?? '');
  if (formatted) return formatted;
  if (pattern === undefined) return text.padEnd(Math.min(minLength, MAX_LENGTH), '.').slice(0, maxLength);
  const generator = new RandExp(pattern);
  generator.max = Math.min(Math.max(minLength, 4), MAX_LENGTH);
  generator.randInt = (from, to) => from + Math.floor(random() * (to - from + 1));
  return generator.gen();
}

/** `usual` is the range of an unbounded number: most are scores, whose bounds some dialects cannot be told. */
function sampleNumber(
  node: SchemaNode,
  step: number | undefined,
  usual: [number, number],
  random: () => number,
): number {
  const width = Math.max(usual[1] - usual[0], 2 * (step ?? 0));
  const floor = node.exclusiveMinimum ?? node.minimum;
  const ceiling = node.exclusiveMaximum ?? node.maximum;
  // A bound as far out as the safe integers, which Zod adds to every integer, says nothing of a likely value.
  const isNear = (bound: number | undefined): bound is number => bound !== undefined && Math.abs(bound) < 1e15;
  const low = isNear(floor) ? floor : isNear(ceiling) ? Math.min(usual[0], ceiling - width) : usual[0];
  const high = isNear(ceiling) ? ceiling : low + width;
  if (step === undefined) {
    const exact = low + (high - low) * (0.01 + 0.98 * random());
    return high - low >= 1 ? Math.round(exact * 100) / 100 : exact;
  }
  const first = low === node.exclusiveMinimum ? Math.floor(low / step) + 1 : Math.ceil(low / step);
  const last = high === node.exclusiveMaximum ? Math.ceil(high / step) - 1 : Math.floor(high / step);
  return (first + Math.floor(random() * (last - first + 1))) * step;
}
