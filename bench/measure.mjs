// A case is a file in cases/ whose default export is `async () => {}`; it calls `report` for each ratio.
// Tools that it needs come from test/interop/install; it throws `new Missing("osslsigncode")` without one.
// A case may import the tests' TypeScript fakes through `importTypeScript`.
import { spawnSync } from "node:child_process";
import { mkdirSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";

/** The root of the checkout. */
export const root = resolve(import.meta.dirname, "..");

/** Thrown by a case that lacks an outside tool. */
export class Missing extends Error {}

/** The middle value. */
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * Takes turns, and gives each side's median. The ratio is the median over pairs of neighbouring turns, since
 * a shared machine changes its speed from second to second.
 */
async function alternate(rounds, ours, theirs) {
  const samples = { ours: [], theirs: [] };
  for (let round = 0; round < rounds; round++) {
    const order = round % 2 === 0 ? { ours, theirs } : { theirs, ours };
    for (const [side, measure] of Object.entries(order)) samples[side].push(await measure());
  }
  const ratio = median(samples.ours.map((value, round) => value / samples.theirs[round]));
  return { ours: median(samples.ours), theirs: median(samples.theirs), ratio };
}

async function rate(operation, inFlight, milliseconds) {
  const start = performance.now();
  let done = 0;
  const loop = async () => {
    while (performance.now() - start < milliseconds) {
      await operation();
      done++;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, loop));
  return (done * 1000) / (performance.now() - start);
}

/** Operations a second of two functions, after a warm-up. */
export async function rates(ours, theirs, { inFlight = 1, rounds = 51, milliseconds = 50 } = {}) {
  for (const operation of [ours, theirs]) await rate(operation, inFlight, 500);
  const measure = (operation) => () => rate(operation, inFlight, milliseconds);
  return { unit: "/s", ...(await alternate(rounds, measure(ours), measure(theirs))) };
}

/** Wall time of two functions in milliseconds. `before` runs ahead of each, off the clock. */
export async function wallTimes(ours, theirs, { rounds = 9, before = () => {} } = {}) {
  const measure = (work) => async () => {
    await before();
    const start = performance.now();
    await work();
    return performance.now() - start;
  };
  return { unit: " ms", ...(await alternate(rounds, measure(ours), measure(theirs))) };
}

/** The result of `wallTimes` as rates, for work on this amount. */
export function perSecond(amount, unit, { ours, theirs, ratio }) {
  return { unit, ours: (amount * 1000) / ours, theirs: (amount * 1000) / theirs, ratio: 1 / ratio };
}

/** Runs a program to its end, and throws if it fails. */
export function run(program, args, options = {}) {
  const result = spawnSync(program, args, { encoding: "utf8", ...options });
  if (result.error?.code === "ENOENT") throw new Missing(program);
  if (result.status !== 0) throw new Error(`${program} failed: ${result.error ?? result.stderr}`);
  return result;
}

/** Runs the built command line. */
export const keyhinge = (args, options) =>
  run(process.execPath, [join(root, "dist/cli.cjs"), ...args], options);

/** The most memory that a run of the command line held, in MB. */
export function peakMemory(args, options) {
  const probe = 'process.on("exit",()=>console.error("peak="+process.resourceUsage().maxRSS))';
  const flags = ["--import", `data:text/javascript,${encodeURIComponent(probe)}`];
  const { stderr } = run(process.execPath, [...flags, join(root, "dist/cli.cjs"), ...args], options);
  return (Number(/peak=(\d+)/.exec(stderr)[1]) * 1024) / 1e6;
}

/** Compiles a TypeScript file of the checkout, and gives the path of the result. */
export async function compile(path) {
  const { build } = await import("esbuild");
  const folder = join(root, ".cache/bench");
  mkdirSync(folder, { recursive: true });
  const outfile = join(folder, `${basename(join(path, ".."))}-${basename(path, ".ts")}.mjs`);
  const entryPoints = [join(root, path)];
  await build({ entryPoints, outfile, bundle: true, packages: "external", format: "esm", platform: "node" });
  return outfile;
}

/** Imports a TypeScript file of the checkout, such as a fake. It must not import vitest. */
export const importTypeScript = async (path) => import(pathToFileURL(await compile(path)));

const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/**
 * Prints a row. `result` is from `rates` or `wallTimes`, or `{ ours, unit }` for a figure that stands alone.
 * `atLeast` or `atMost` is the target for ours over theirs, or for the lone figure.
 */
export function report(what, result, { against = "", atLeast, atMost } = {}) {
  const { ours, theirs, unit } = result;
  const value = theirs === undefined ? ours : (result.ratio ?? ours / theirs);
  const met = value >= (atLeast ?? -Infinity) && value <= (atMost ?? Infinity);
  const target = atLeast !== undefined ? `≥ ${atLeast}` : atMost !== undefined ? `≤ ${atMost}` : "";
  const baseline = theirs === undefined ? "" : `${against} ${figure(theirs)}${unit}`;
  const ratio = theirs === undefined ? "" : value.toFixed(2);
  console.log(
    `| ${what} | ${figure(ours)}${unit} | ${baseline} | ${ratio} | ${target}${met ? "" : ", missed"} |`,
  );
}
