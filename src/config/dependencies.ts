import { KeyhingeError } from "../core/errors.js";
import { systemCodeOf } from "../core/files.js";

/** Packages whose newest release has left Node 20 behind, with the last one that runs there. */
const FOR_NODE_20: Readonly<Record<string, string>> = {
  "@azure/keyvault-keys": "4.10.2",
  "@azure/identity": "4.13.1",
  "@google-cloud/kms": "5",
};

/** Imports an optional peer dependency. The name is a variable, so that bundlers leave it alone. */
export async function loadDependency<Module>(packageName: string): Promise<Module> {
  try {
    return await import(/* webpackIgnore: true */ /* @vite-ignore */ packageName);
  } catch (error) {
    const pin = Number.parseInt(process.versions.node, 10) < 22 ? FOR_NODE_20[packageName] : undefined;
    const absent = ["ERR_MODULE_NOT_FOUND", "MODULE_NOT_FOUND"].includes(systemCodeOf(error) ?? "");
    throw new KeyhingeError(
      "MISSING_DEPENDENCY",
      `This backend needs the package ${packageName}, which ${absent ? "is not installed" : "failed to load"}. Run: npm install ${packageName}${pin ? `@${pin}` : ""}`,
      { cause: error },
    );
  }
}
