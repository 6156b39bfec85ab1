#!/usr/bin/env bash
# Runs `npm test` on Node 24 with the newest vendor SDKs, in a copy of the last commit. The lock file holds
# the last SDKs that run on Node 20, so the checkout itself never meets these.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
install=(npm install --no-audit --no-fund --no-save)

mkdir "$folder/runtime"
echo '{ "private": true, "allowScripts": { "node": true } }' >"$folder/runtime/package.json"
(cd "$folder/runtime" && "${install[@]}" node@24)
export PATH=$folder/runtime/node_modules/.bin:$PATH
[[ $(node --version) == v24.* ]] || { echo "Node 24 was not installed." >&2 && exit 1; }

git clone --quiet "$checkout" "$folder/keyhinge"
ln -s "$checkout/../shared" "$folder/shared"
cd "$folder/keyhinge"
vendors=(@aws-sdk/client-kms @azure/identity @azure/keyvault-keys @google-cloud/kms google-gax koffi node-vault)
"${install[@]}" --ignore-scripts "${vendors[@]/%/@latest}"
node --version
for name in "${vendors[@]}"; do node -p "'$name ' + require('./node_modules/$name/package.json').version"; done
npm test -- "$@"
