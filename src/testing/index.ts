// The suite that every backend runs. It knows no test runner: a case is a name and a function that throws.
export { openConformanceSuite } from "./suite.js";
export type { ConformanceCase, ConformanceSuite, ConformanceTarget, Leftover } from "./types.js";
