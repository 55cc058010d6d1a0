import { setOwn } from '../../table/own.ts';
import type { LeafRows } from './leaf-reader.ts';
import type { FieldLayout, FileLeaf } from './read-schema.ts';

interface LeafCursor extends LeafRows {
  entry: number;
  value: number;
}

/** Puts the stored values of a column together again from the rows of its leaves. */
export function assemble(layout: FieldLayout, leafRows: LeafRows[], rowCount: number): unknown[] {
  const cursors = new Map(
    layout.leaves.map((leaf, index) => [leaf, { ...(leafRows[index] as LeafRows), entry: 0, value: 0 }]),
  );
  const read = fieldReader(layout, cursors);
  const values: unknown[] = [];
  while (values.length < rowCount) values.push(read());
  for (const cursor of cursors.values()) {
    if (cursor.entry !== cursor.definitions.length) throw new Error('its fields disagree about their nesting');
  }
  return values;
}

function fieldReader(layout: FieldLayout, cursors: Map<FileLeaf, LeafCursor>): () => unknown {
  const own = layout.leaves.map((leaf) => cursors.get(leaf) as LeafCursor);
  const first = own[0] as LeafCursor;
  // A null or an empty list has one entry in every leaf beneath it. If that is what comes next, this steps over it.
  const skipIfAbsent = (level: number): boolean => {
    if ((first.definitions[first.entry] ?? 0) >= level) return false;
    for (const cursor of own) cursor.entry++;
    return true;
  };
  const { definedAt, items, type } = layout;
  const children = layout.children.map((child) => ({ name: child.name, read: fieldReader(child, cursors) }));
  const [item] = children;

  if (!item) {
    const finish = type.kind === 'decimal' ? unscaledReader(type.precision) : undefined;
    return () => {
      if (skipIfAbsent(definedAt)) return null;
      first.entry++;
      const value = first.values[first.value++];
      return type.kind === 'null' ? null : finish ? finish(value) : value;
    };
  }
  if (items) {
    return () => {
      if (skipIfAbsent(definedAt)) return null;
      const list: unknown[] = [];
      if (skipIfAbsent(items.definition)) return list;
      do list.push(item.read());
      while (first.repetitions[first.entry] === items.repetition);
      if (type.kind === 'map' && list.some((entry) => (entry as { key: unknown }).key === null)) {
        throw new Error('a map has a null key');
      }
      return list;
    };
  }
  return () => {
    if (skipIfAbsent(definedAt)) return null;
    const struct: Record<string, unknown> = {};
    for (const { name, read } of children) setOwn(struct, name, read());
    return struct;
  };
}

/** A file may keep a decimal as an integer or as big-endian bytes. */
function unscaledReader(precision: number): (value: unknown) => bigint {
  const limit = 10n ** BigInt(precision);
  return (value) => {
    const unscaled =
      value instanceof Uint8Array
        ? BigInt.asIntN(value.length * 8, BigInt(`0x0${Buffer.from(value).toString('hex')}`))
        : BigInt(value as number | bigint);
    if (unscaled >= limit || unscaled <= -limit) throw new Error(`a decimal has more than its ${precision} digits`);
    return unscaled;
  };
}
