import type { KeyObject, X509Certificate } from "node:crypto";
import { realpathSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { serialize } from "node:v8";
import { typedEntry } from "../../../src/config/entry.js";
import { tempFolder } from "../../support/files.js";

const require = createRequire(import.meta.url);
export const pkcs11js = require("./pkcs11js.cjs");
const { valuesOf, ...numbers } = require("./mechanisms.cjs");
/** Attribute types and mechanisms. */
export const { A, M } = numbers;
export const { makeToken } = pkcs11js;

export const PIN = "pin-5d1e77c0";

/** The objects of a key pair, as another tool would store it. `more` is added to the private key. */
export function keyObjects(key: KeyObject, label: string, id: string, more: object = {}) {
  const [publicValues, privateValues] = valuesOf(key);
  const common = { [A.TOKEN]: true, [A.LABEL]: label, [A.ID]: Buffer.from(id, "hex") };
  const secrecy = { [A.PRIVATE]: true, [A.SENSITIVE]: true };
  return [
    { ...common, ...secrecy, ...privateValues, [A.CLASS]: 3, [A.SIGN]: true, ...more },
    { ...common, ...publicValues, [A.CLASS]: 2, [A.VERIFY]: true, [A.ENCRYPT]: A.DECRYPT in more },
  ];
}

/** A certificate's object. */
export function certificateObject({ raw }: X509Certificate, label: string, id: string) {
  return { [A.TOKEN]: true, [A.CLASS]: 1, [A.LABEL]: label, [A.ID]: Buffer.from(id, "hex"), [A.VALUE]: raw };
}

/**
 * A module with one token, behind a fake of pkcs11js. Since that package cannot be imported, open it with the
 * `openKey` and `openProvider` given here; `close` closes all that they opened.
 */
export function startPkcs11Fake(tokenSettings: object = {}, deviceSettings: object = {}) {
  const token = makeToken({ pin: PIN, ...tokenSettings });
  const device = Object.assign(pkcs11js.makeDevice([token]), deviceSettings);
  const path = join(realpathSync(tempFolder()), "module.so");
  /** Writes the state into the module's file, from which a child process reads it when it starts. */
  const save = () => writeFileSync(path, serialize({ slots: device.slots, faults: device.faults }));
  save();
  pkcs11js.devices.set(path, device);

  const options = { password: PIN };
  const uriOf = (attributes: string, query = "") => `pkcs11:${attributes}?module-path=${path}${query}`;
  const uri = uriOf("token=test");
  const entry = typedEntry<{ allowFinalPinTry?: boolean }>({ pkcs11js });
  const opened: { close(): Promise<void> }[] = [];
  const noted = <T extends (typeof opened)[number]>(each: T) => {
    opened.push(each);
    return each;
  };
  return {
    path,
    uri,
    options,
    token,
    device,
    uriOf,
    save,
    openProvider: (given = uri, more: object = {}) =>
      entry.openProvider(given, { ...options, ...more }).then(noted),
    openKey: (given: string, more: object = {}) => entry.openKey(given, { ...options, ...more }).then(noted),
    /** How often a function has been called. */
    count: (name: string) => device.calls.filter((each: string) => each === name).length,
    /** Takes the token out of the first slot, which ends its sessions and its login. */
    remove() {
      for (const [number, session] of device.sessions)
        if (session.token === token) device.sessions.delete(number);
      device.slots[0] = undefined;
      token.loggedIn = false;
    },
    /** Keeps background calls from ending until the function that this gives is called. */
    hold() {
      let release = () => {};
      device.held = new Promise<void>((resolve) => {
        release = resolve;
      });
      return release;
    },
    close: () => Promise.all(opened.splice(0).map((each) => each.close())),
  };
}
