// Getting and setting properties whose names come from users' files, where `__proto__` and `constructor` must work like
// any other name.

export function setOwn<Value>(object: Record<string, Value>, name: string, value: Value): void {
  if (name !== '__proto__') object[name] = value;
  else Object.defineProperty(object, name, { value, enumerable: true, writable: true, configurable: true });
}

export function ownGetter(name: string): (object: unknown) => unknown {
  return name in Object.prototype
    ? (object) => Object.getOwnPropertyDescriptor(object, name)?.value
    : (object) => (object as Record<string, unknown>)[name];
}
