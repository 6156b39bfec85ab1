import { definition } from "../../providers/file/definition.js";
import { type Backend, registerBackend } from "../../src/backend.js";

/** Replacements for some of a sound backend's methods. */
export type Alteration = (sound: Required<Backend>) => Partial<Backend>;

let count = 0;

/** Registers the memory backend, altered, as a service would be: cached by the core, and one store for all. */
export function alteredBackend(alter: Alteration = () => ({})) {
  const scheme = `altered${++count}`;
  let store: Promise<Backend> | undefined;
  registerBackend({
    schemes: [scheme],
    async open(context) {
      store ??= Promise.resolve(definition.open({ ...context, scheme: "memory", path: "" })).then(
        ({ backend }) => {
          const sound = {
            ...backend,
            traits: {},
            uri: `${scheme}:`,
            keyUri: (name: string) => `${scheme}:${name}`,
            close: undefined,
          };
          return { ...sound, ...alter(sound as never) };
        },
      );
      return { backend: await store, name: context.path || undefined };
    },
  });
  return `${scheme}:`;
}
