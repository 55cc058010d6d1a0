import type { JsonSchema } from '../../job/job.ts';
import { resolveRef, type SchemaNode } from './schema-sample.ts';

type Node = SchemaNode & JsonSchema;

interface Place {
  node: Node;
  path: string;
  /** How many objects and arrays lie around the node. */
  depth: number;
}

const BOUNDS = ['minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'multipleOf'];
const UNSUPPORTED_EVERYWHERE = [
  ...['oneOf', 'not', 'if', 'then', 'else', 'dependentRequired', 'dependentSchemas'],
  ...['patternProperties', 'propertyNames', 'minProperties', 'maxProperties', 'uniqueItems', 'contains'],
];
const OPENAI_FORMATS = ['date-time', 'time', 'date', 'duration', 'email', 'hostname', 'ipv4', 'ipv6', 'uuid'];

function childrenOf(node: Node, keywords: string[]): [string, Node][] {
  return keywords.flatMap((keyword) => {
    const value = node[keyword];
    if (typeof value !== 'object' || value === null) return [];
    const children: [string, unknown][] = keyword === 'items' ? [['', value]] : Object.entries(value);
    return children.map(([name, child]): [string, Node] => [`${keyword}${name && '.'}${name}`, Object(child)]);
  });
}

const NESTED = ['properties', 'items', 'prefixItems'];
const ALONGSIDE = ['anyOf', 'oneOf', 'allOf'];

function placesIn(node: Node, path = 'schema', depth = 0): Place[] {
  const within = (keywords: string[], childDepth: number): Place[] =>
    childrenOf(node, keywords).flatMap(([step, child]) => placesIn(child, `${path}.${step}`, childDepth));
  return [
    { node, path, depth },
    ...within(NESTED, depth + 1),
    ...within([...ALONGSIDE, '$defs', 'definitions'], depth),
  ];
}

function isRecursive(root: JsonSchema, node: Node, open = new Set<Node>(), cleared = new Set<Node>()): boolean {
  if (open.has(node)) return true;
  if (cleared.has(node)) return false;
  open.add(node);
  const next = childrenOf(node, [...NESTED, ...ALONGSIDE]).map(([, child]) => child);
  if (node.$ref) next.push(Object(resolveRef(root, node.$ref)));
  if (next.some((child) => isRecursive(root, child, open, cleared))) return true;
  open.delete(node);
  cleared.add(node);
  return false;
}

function optionalFieldsOf(node: Node): string[] {
  return Object.keys(node.properties ?? {}).filter((name) => !node.required?.includes(name));
}

/** What OpenAI and Anthropic both refuse, along with the keywords and formats that are the provider's own choice. */
function nodeProblem(
  root: JsonSchema,
  { node, path }: Place,
  refused: string[],
  formats: string[],
): string | undefined {
  const keyword = [...UNSUPPORTED_EVERYWHERE, ...refused].find((name) => Object.hasOwn(node, name));
  if (keyword) return `In ${path}, '${keyword}' is not permitted.`;
  if (!['type', '$ref', 'anyOf', 'allOf', 'enum', 'const'].some((name) => Object.hasOwn(node, name))) {
    return `In ${path}, schema must have a 'type' key.`;
  }
  if ([node.type].flat().includes('object') && node.additionalProperties !== false) {
    return `In ${path}, 'additionalProperties' is required to be supplied and to be false.`;
  }
  if (node.format !== undefined && !formats.includes(node.format)) {
    return `In ${path}, '${node.format}' is not a valid format.`;
  }
  if (node.$ref && !resolveRef(root, node.$ref)) return `In ${path}, reference '${node.$ref}' cannot be resolved.`;
  return undefined;
}

/** Why OpenAI's strict mode would refuse the schema, if it would. */
export function openAiSchemaProblem(schema: JsonSchema): string | undefined {
  if (schema.type !== 'object' || schema.anyOf) return `schema must be a JSON Schema of 'type: "object"'.`;
  const places = placesIn(schema);
  for (const place of places) {
    const problem = nodeProblem(schema, place, ['allOf'], OPENAI_FORMATS);
    if (problem) return problem;
    const [optional] = optionalFieldsOf(place.node);
    if (optional !== undefined) {
      return `In ${place.path}, 'required' must include every key in properties. Missing '${optional}'.`;
    }
    if (place.depth > 10) return `${place.depth} levels of nesting exceeds limit of 10.`;
  }
  const names = places.flatMap(({ node }) => Object.keys(node.properties ?? {}));
  const values = places.flatMap(({ node }) => node.enum ?? []);
  if (names.length > 5000) return `${names.length} parameters exceeds limit of 5000.`;
  if (values.length > 1000) return `Expected at most 1000 enum values in total, but received ${values.length}.`;
  if ([...names, ...values].join('').length > 120_000) return 'Total length of strings exceeds limit of 120000.';
  return undefined;
}

/** Why Anthropic would refuse the schema, if it would. */
export function anthropicSchemaProblem(schema: JsonSchema): string | undefined {
  const places = placesIn(schema);
  for (const place of places) {
    const refused = [...BOUNDS, 'minLength', 'maxLength', 'maxItems'];
    const problem = nodeProblem(schema, place, refused, [...OPENAI_FORMATS, 'uri']);
    if (problem) return problem;
    if ((place.node.minItems ?? 0) > 1) return `In ${place.path}, 'minItems' other than 0 or 1 is not supported.`;
  }
  if (isRecursive(schema, schema)) return 'Recursive schemas are not supported.';
  const optional = places.flatMap(({ node }) => optionalFieldsOf(node)).length;
  const unions = places.filter(({ node }) => node.anyOf || (Array.isArray(node.type) && node.type.length > 1)).length;
  if (optional > 24) return `The schema has too many optional parameters (${optional}); the limit is 24.`;
  if (unions > 16) return `The schema has too many parameters with union types (${unions}); the limit is 16.`;
  return undefined;
}
