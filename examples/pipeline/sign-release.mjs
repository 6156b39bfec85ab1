// One build step for every environment. KEYHINGE_PROFILE chooses the backend from keyhinge.json:
//   RELEASE_PASSWORD="correct horse" node sign-release.mjs app.tar.gz
//   KEYHINGE_PROFILE=prod node sign-release.mjs app.tar.gz
import { createReadStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import { openKey } from "keyhinge";

const key = await openKey("config:release");
for (const file of process.argv.slice(2)) {
  const { signature, algorithm } = await key.sign(createReadStream(file));
  await writeFile(`${file}.sig`, signature);
  console.log(`${file}: ${algorithm} by ${key.uri}`);
}
await key.close();
