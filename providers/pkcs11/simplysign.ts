// Certum SimplySign: a module that relays to the desktop application, which holds the login.
import { KeyhingeError } from "../../src/core/errors.js";
import { findModule, type Place, system32 } from "./module-path.js";

/** Where the installers put the module. */
export function simplySignPlaces(platform: NodeJS.Platform): Place[] {
  if (platform === "win32") return [[system32(), /^SimplySignPKCS\.dll$/i]];
  if (platform === "darwin") {
    return [
      ["/usr/local/lib", /^libSimplySignPKCS\.dylib$/],
      ["/usr/local/lib/SimplySignPKCS", /^SimplySignPKCS.*\.dylib$/],
    ];
  }
  return ["/opt/SimplySignDesktop", "/usr/local/lib", "/usr/lib"].map((folder) => [
    folder,
    /^(lib)?SimplySignPKCS.*\.so$/,
  ]);
}

/** The real path of the desktop application's module. */
export async function simplySignModule(): Promise<string> {
  const places = simplySignPlaces(process.platform);
  const found = await findModule(places);
  if (found) return found;
  throw new KeyhingeError(
    "MISSING_DEPENDENCY",
    `SimplySign's PKCS#11 module is not in ${places.map(([folder]) => folder).join(", ")}. Install SimplySign Desktop from Certum, or add ?module-path=FILE to the URI.`,
  );
}

/** The error for a module that shows no card, or does not answer. */
export function loggedOut(): KeyhingeError {
  return new KeyhingeError(
    "UNAUTHENTICATED",
    "SimplySign Desktop seems to be logged out, or not running. Start it, log in with a code from the mobile app, and close the dialog that follows.",
  );
}
