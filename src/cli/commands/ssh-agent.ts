import { pending } from "../pending.js";

export const sshAgent = pending;
