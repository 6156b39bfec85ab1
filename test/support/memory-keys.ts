import { openProvider } from "../../src/index.js";
import { rsaKey } from "./model-service.js";

let made = 0;

/** A new key in memory, under a name of its own. RSA material is shared between tests, by `rsa`. */
export async function memoryKey(type: string, { rsa = 0, ...settings }: Record<string, any> = {}) {
  const key = (await openProvider("memory:")).key(`key-${++made}`);
  if (type === "rsa-2048") await key.import(rsaKey(rsa), settings);
  else await key.create({ type: type as any, ...settings });
  return key;
}
