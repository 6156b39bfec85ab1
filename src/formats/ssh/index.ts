export { type SshAgent, type SshAgentOptions, startSshAgent } from "./agent.js";
export { type SshPublicKey, sshPublicKeys } from "./public-keys.js";
