import { beforeAll, describe, expect, it } from "vitest";
import { toolsMissing } from "../support/tools.js";
import { userShell } from "./shell.js";

describe.skipIf(toolsMissing("age", "age-keygen", "script"))("stock age", () => {
  const { sh, attempt } = userShell();
  beforeAll(() => {
    sh(`age-keygen -o id.txt; age-keygen -y id.txt > recipients.txt; head -c 200000 /dev/urandom > data
        keyhinge create aes --type aes-256; keyhinge create rsa --type rsa-2048 --usage encrypt`);
  });

  it.each([
    [0, ""],
    [65_536, ""],
    [200_000, ""],
    [200_000, "--armor"],
  ])("reads ours, and we read its: %i bytes %s", (size, armor) => {
    sh(`head -c ${size} data > part
        keyhinge encrypt --key aes --context a=b -R recipients.txt ${armor} part | age -d -i id.txt | cmp - part
        age -R recipients.txt ${armor} part | keyhinge decrypt -i id.txt - | cmp - part`);
  });

  it("still reads its own file after rewrap has added a key", () => {
    sh(`age -R recipients.txt -o moved.age data; keyhinge rewrap -i id.txt --to rsa moved.age
        age -d -i id.txt moved.age | cmp - data; keyhinge decrypt --key rsa moved.age | cmp - data`);
  });

  it.each(["aes", "rsa"])("uses the %s key through the plugin", (key) => {
    sh(`age-plugin-keyhinge --identity ${key} --context a=b > ${key}.id
        age -r "$(age-plugin-keyhinge --recipient ${key} --context a=b)" -o theirs.age data
        keyhinge decrypt --key ${key} --context a=b theirs.age | cmp - data
        keyhinge encrypt --key ${key} --context a=b data | age -d -i ${key}.id | cmp - data
        age -e -i ${key}.id data | age -d -i ${key}.id | cmp - data
        keyhinge encrypt --key ${key} data | KEYHINGE_KEY=$PWD/${key} age -d -j keyhinge | cmp - data`);
    const wrong = attempt(
      `age-plugin-keyhinge --identity ${key} --context a=c > wrong.id; age -d -i wrong.id theirs.age`,
    );
    expect(wrong).toMatchObject({ status: 1, stdout: "", stderr: expect.stringContaining("context") });
  });

  it("goes on to the next identity when a key is lost, and says why", () => {
    sh(`keyhinge create lost --type aes-256; age-plugin-keyhinge --identity lost > lost.id
        keyhinge encrypt --key lost -R recipients.txt data -o both.age; keyhinge disable lost`);
    expect(attempt("age -d -i lost.id -i id.txt both.age | cmp - data")).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("disabled"),
    });
    sh(`age-plugin-keyhinge --identity gone > gone.id; age-plugin-keyhinge --identity aes > plain.id
        keyhinge encrypt --key aes data | age -d -i gone.id -i plain.id | cmp - data`);
  });

  it("a terminal is shown text, and never binary", () => {
    sh(
      "echo legible | keyhinge encrypt --key aes - -o text.age; keyhinge encrypt --key aes data -o data.age",
    );
    const onTerminal = (line) => attempt(`script -qec 'keyhinge ${line} -q --key aes' /dev/null`);
    expect(onTerminal("decrypt text.age")).toMatchObject({ status: 0, stdout: "legible\r\n" });
    expect(onTerminal("encrypt --armor text.age").stdout).toMatch(/^-----BEGIN/);
    for (const line of ["decrypt data.age", "encrypt data"])
      expect(onTerminal(line)).toMatchObject({
        status: 2,
        stdout: expect.stringMatching(/^keyhinge: The output is binary[ -~\r\n]*$/),
      });
  });

  it("a redirection onto the input, or a full disk, loses nothing", () => {
    expect(attempt("cp data copy; keyhinge encrypt --key aes copy >> copy").status).toBe(2);
    expect(attempt("keyhinge encrypt --key aes data -o /dev/full")).toMatchObject({
      status: 3,
      stderr: expect.stringContaining("disk is full"),
    });
    sh("keyhinge encrypt --key aes data -o whole.age; cp whole.age before.age");
    expect(attempt("keyhinge rewrap --key aes whole.age -o - >> whole.age").status).toBe(2);
    expect(attempt("trap '' XFSZ; ulimit -f 100; keyhinge rewrap --key aes --to rsa whole.age").status).toBe(
      3,
    );
    expect(sh("cmp data copy; cmp whole.age before.age; ls -A")).not.toContain(".tmp");
  });
});
