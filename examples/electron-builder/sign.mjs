// electron-builder calls this for each Windows file that it would sign. See electron-builder.yml beside it.
import { openKey } from "keyhinge";
import { signAuthenticode } from "keyhinge/authenticode";

let opening;

export default async function sign({ path, name, site }) {
  const { KEYHINGE_KEY, KEYHINGE_PASSWORD, TIMESTAMP_URL = "http://timestamp.digicert.com" } = process.env;
  // One key serves every file, so there is one login. An open key does not keep the process alive.
  opening ??= openKey(KEYHINGE_KEY, { password: KEYHINGE_PASSWORD });
  await signAuthenticode(await opening, path, {
    description: name,
    url: site || undefined,
    timestamp: TIMESTAMP_URL,
  });
}
