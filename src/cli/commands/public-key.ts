import { pending } from "../pending.js";

export const publicKey = pending;
