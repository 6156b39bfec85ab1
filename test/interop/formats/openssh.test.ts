import { writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { sshPublicKeys } from "../../../src/formats/ssh/index.js";
import { openKey } from "../../../src/index.js";
import { openBaoMissing, startOpenBao } from "../support/openbao.js";
import { freePort, listening, startServer } from "../support/server.js";
import { toolsMissing } from "../support/tools.js";
import { userShell } from "./shell.js";

const SSHD = "/usr/sbin/sshd";
const TYPES = ["rsa-2048", "ec-p256", "ec-p384", "ec-p521", "ed25519"];

describe.skipIf(toolsMissing(SSHD, "ssh", "sftp", "git") || openBaoMissing())("stock OpenSSH", () => {
  const { home, env, sh, attempt } = userShell();
  const { username } = userInfo();
  const write = (name, lines: string[]) => writeFileSync(join(home, name), `${lines.join("\n")}\n`);
  const agent = (name) => `keyhinge ssh-agent --key hashivault://${name} --`;
  const publicKeys = {};
  let bao;
  let sshd;

  beforeAll(async () => {
    bao = await startOpenBao();
    Object.assign(env, bao.env, { GIT_CONFIG_NOSYSTEM: "1" });
    for (const [name, type] of [
      ...TYPES.map((type) => [type, type]),
      ["ca", "ec-p256"],
      ["user", "ed25519"],
    ]) {
      const key = await openKey(bao.keyUri(name), bao.options);
      await key.create({ type: type as any });
      [publicKeys[name]] = await sshPublicKeys(key);
      write(`${name}.pub`, [publicKeys[name].line]);
      await key.close();
    }
    const port = await freePort();
    write(
      "authorized_keys",
      TYPES.map((type) => publicKeys[type].line),
    );
    write("sshd_config", [
      `ListenAddress 127.0.0.1:${port}`,
      `HostKey ${home}/host`,
      `AuthorizedKeysFile ${home}/authorized_keys`,
      `TrustedUserCAKeys ${home}/ca.pub`,
      "AuthenticationMethods publickey",
      "StrictModes no",
      "PidFile none",
      "Subsystem sftp internal-sftp",
    ]);
    write("config", [
      "HostName 127.0.0.1",
      `Port ${port}`,
      "BatchMode yes",
      `IdentityFile ${home}/none`,
      "HostKeyAlias server",
      `UserKnownHostsFile ${home}/known_hosts`,
    ]);
    sh(`ssh-keygen -q -t ed25519 -N '' -f host; echo "server $(cat host.pub)" > known_hosts`);
    sshd = await startServer({
      command: SSHD,
      args: ["-D", "-E", join(home, "sshd.log"), "-f", join(home, "sshd_config")],
      ready: () => listening(port),
    });
  });
  afterAll(() => Promise.all([bao?.close(), sshd?.close()]));

  it.each(TYPES)("logs in with %s, under the fingerprint that ssh-keygen gives", (type) => {
    const { fingerprint } = publicKeys[type];
    expect(sh(`ssh-keygen -l -f ${type}.pub`)).toContain(` ${fingerprint} `);
    expect(attempt(`${agent(type)} ssh -F config server 'echo in; exit 5'`)).toMatchObject({
      status: 5,
      stdout: "in\n",
    });
    expect(sh("grep Accepted sshd.log | tail -n 1")).toContain(fingerprint);
  });

  it.each(["rsa-sha2-256", "rsa-sha2-512"])("logs in with %s alone", (algorithm) => {
    sh(`${agent("rsa-2048")} ssh -F config -o PubkeyAcceptedAlgorithms=${algorithm} server true`);
  });

  it("logs in with a file key, also after it is rotated", () => {
    sh(`keyhinge create local --type ed25519; keyhinge ssh-agent --key local -- ssh-add -L >> authorized_keys
        keyhinge rotate local; keyhinge ssh-agent --key local -- ssh -F config server true`);
  });

  it("copies a file by sftp", () => {
    sh(`head -c 300000 /dev/urandom > data
        echo "put data $PWD/copy" | ${agent("ec-p256")} sftp -F config -b - server; cmp data copy`);
  });

  it("logs in with a certificate that ssh-keygen -U signed, and not without", () => {
    expect(attempt(`${agent("user")} ssh -F config server true`).status).toBe(255);
    sh(`${agent("ca")} ssh-keygen -Us ca.pub -I test -n ${username} -V -5m:+1h user.pub
        ${agent("user")} ssh -F config -o CertificateFile=user-cert.pub server true`);
  });

  it.each(["rsa-2048", "ec-p256", "ed25519"])(
    "signs a commit with %s that git verify-commit passes",
    (type) => {
      write("signers", [`dev@example.com ${publicKeys[type].line}`]);
      const git = `git -C repo -c user.name=Dev -c user.email=dev@example.com -c gpg.format=ssh -c user.signingKey=${home}/${type}.pub -c gpg.ssh.allowedSignersFile=${home}/signers`;
      const verdict = sh(
        `git init -q repo; ${agent(type)} ${git} commit -q -S --allow-empty -m signed; ${git} verify-commit HEAD 2>&1`,
      );
      expect(verdict).toMatch(/^Good "git" signature for dev@example.com/);
      expect(verdict).toContain(publicKeys[type].fingerprint);
    },
  );

  it("does not let ssh-add add or remove a key", () => {
    const script =
      "ssh-add host || echo refused; ssh-add -d ed25519.pub || echo refused; ssh-add -D || echo refused; ssh-add -L";
    expect(sh(`${agent("ed25519")} sh -c '${script}'`)).toBe(
      `${"refused\n".repeat(3)}${publicKeys.ed25519.line.split("?")[0]}\n`,
    );
  });
});
