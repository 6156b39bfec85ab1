import { spawn } from "node:child_process";
import { once } from "node:events";
import { pathToFileURL } from "node:url";
import { compile, rates, report } from "./measure.mjs";

/** Runs a fake in a process of its own, so that its work is not counted as either client's. Gives its data. */
export async function startInChild(path, starter) {
  const script = `
    import { ${starter} as start } from ${JSON.stringify(pathToFileURL(await compile(path)))};
    process.on("disconnect", process.exit).send(await start());`;
  const stdio = ["ignore", "inherit", "inherit", "ipc"];
  const child = spawn(process.execPath, ["--input-type=module", "-e", script], { stdio });
  return { ...(await once(child, "message"))[0], close: () => child.disconnect() };
}

/** Reports a warm `sign` against an SDK's. */
export async function compareSign(title, ours, theirs, against) {
  // Both sides go on getting faster over their first thousands of requests, as V8 compiles them.
  for (let round = 0; round < 3000; round++) await Promise.all([ours(), theirs()]);
  for (const inFlight of [1, 16]) {
    const result = await rates(ours, theirs, { inFlight });
    report(`${title}: warm sign, ${inFlight} in flight`, result, { against, atLeast: 0.9 });
  }
}

/** Reports a key's warm `sign` and local `verify` against an SDK's, whose `sign` gives bytes and `verify` a boolean. */
export async function compareSigning(title, key, message, sdk) {
  const signed = await key.sign(message);
  if (!(await sdk.verify(signed.signature)) || !(await key.verify(message, await sdk.sign())))
    throw new Error(`${title}: the two sides do not accept each other's signatures.`);

  await compareSign(title, () => key.sign(message), sdk.sign, sdk.name);
  const result = await rates(
    () => key.verify(message, signed),
    () => sdk.verify(signed.signature),
  );
  report(`${title}: local verify`, result, { against: `${sdk.name}, remote` });
}
