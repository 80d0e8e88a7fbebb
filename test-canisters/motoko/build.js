// Compiles a Motoko actor with the compiler's default settings, or with another kind of memory.

import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { basename } from "node:path";

// The package's types describe an ES module, but it is CommonJS.
const require = createRequire(import.meta.url);
/** @type {import("motoko/lib/index.js").Motoko} */
const motoko = require("motoko");
motoko.loadPackage(require("motoko/packages/latest/core.json"));

/**
 * @param {string} source The path of a `.mo` file.
 * @returns {Uint8Array} The canister's module.
 */
function compile(source) {
  // The name ends up in trap messages, so it must not be a local path.
  const name = basename(source);
  motoko.write(name, readFileSync(source, "utf8"));
  motoko.setPublicMetadata(["candid:service", "candid:args"]);
  return motoko.wasm(name, "ic").wasm;
}

const [source, output, memory] = process.argv.slice(2);
if (source && output) {
  if (memory) motoko.compiler.gcFlags(memory);
  writeFileSync(output, compile(source));
} else {
  console.error("usage: node build.js SOURCE.mo OUTPUT.wasm [classicOP]");
  process.exitCode = 2;
}
