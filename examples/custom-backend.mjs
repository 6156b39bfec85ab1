// A backend of your own, and the conformance suite run on it. This one holds signing keys in a Map;
// yours would call a service. Hashing, defaults, verification, caching and events come from keyhinge.
import { generateKeyPairSync } from "node:crypto";
import { algorithmsFor, KeyhingeError, registerBackend, signLocally } from "keyhinge/backend";
import { openConformanceSuite } from "keyhinge/testing";

/** Each name has its key pairs, oldest first. Version "1" is the first. */
const store = new Map();

function find({ name, version }) {
  const pairs = store.get(name) ?? [];
  const number = version === undefined ? pairs.length : Number(version);
  if (!pairs[number - 1])
    throw new KeyhingeError("NOT_FOUND", "There is no such key or version. List the keys.");
  return { ...pairs[number - 1], version: String(number) };
}

function describe(ref) {
  const { publicKey, version } = find(ref);
  return { type: "ec-p256", version, state: "enabled", algorithms: algorithmsFor("ec-p256"), publicKey };
}

const newPair = () => generateKeyPairSync("ec", { namedCurve: "P-256" });

// An operation exists if its method does. The others are refused with UNSUPPORTED.
const backend = {
  uri: "demo:",
  capabilities: { keyTypes: ["ec-p256"] },
  keyUri: (name) => `demo:${encodeURIComponent(name)}`,
  describe: async (ref) => describe(ref),
  list: async () => ({ items: [...store.keys()].map((name) => ({ name })) }),

  async versions(name) {
    const count = Number(find({ name }).version);
    return { items: Array.from({ length: count }, (_, older) => describe({ name, version: count - older })) };
  },
  async sign(request, data) {
    const { privateKey, version } = find(request);
    if (request.algorithm !== "ES256")
      throw new KeyhingeError("UNSUPPORTED", "These keys sign with ES256 alone.");
    // A service would be sent data.digest.
    return { signature: await signLocally(privateKey, request.algorithm, data), version };
  },
  async create({ name }) {
    if (store.has(name)) throw new KeyhingeError("ALREADY_EXISTS", "The name is taken. Choose another.");
    store.set(name, [newPair()]);
    return describe({ name });
  },
  async rotate(name) {
    find({ name });
    store.get(name).push(newPair());
    return describe({ name });
  },
  async delete(name) {
    find({ name });
    store.delete(name);
  },
};

registerBackend({
  schemes: ["demo"],
  open: ({ path }) => ({ backend, name: decodeURIComponent(path) || undefined }),
});

const suite = await openConformanceSuite({ uri: "demo:" });
for (const { name, run } of suite.cases) {
  try {
    await run();
    console.log(`ok      ${name}`);
  } catch (error) {
    console.log(`FAILED  ${name}: ${error.message}`);
    process.exitCode = 1;
  }
}
await suite.close();
