import { existsSync } from "node:fs";
import { join, posix } from "node:path";
import { expect, test } from "vitest";
import { root } from "../support/files.js";
import { pages } from "./pages.js";

const prose = (text: string) => text.replace(/^```.*?^```$/gms, "");
const anchorsOf = (text = "") =>
  [...prose(text).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w\- ]/g, "")
      .replaceAll(" ", "-"),
  );

const links = [...pages].flatMap(([page, text]) =>
  [...prose(text).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].map(([, path, anchor]) => ({
    page,
    target: path ? posix.join(posix.dirname(page), path) : page,
    anchor,
  })),
);

test("every link leads to a file, and to a heading in it", () => {
  const broken = links.filter(
    ({ target, anchor }) =>
      !existsSync(join(root, target)) || (anchor && !anchorsOf(pages.get(target)).includes(anchor)),
  );
  expect(broken).toEqual([]);
});

test("every page is linked from another", () => {
  const linked = new Set(links.filter(({ page, target }) => page !== target).map(({ target }) => target));
  expect([...pages.keys()].filter((page) => page !== "README.md" && !linked.has(page))).toEqual([]);
});
