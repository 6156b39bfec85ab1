#!/usr/bin/env bash
# Installs what the interop tests need, then runs them where loopback is the only network.
#
#   npm run test:interop [-- VITEST_ARGUMENTS]
#
# Every script in install/ runs, all at once. One with a line "# needed-by: REGEX" runs only if the path or
# the text of a selected test file matches. KEYHINGE_TEST_CACHE moves the cache from .cache/interop.
set -euo pipefail
cd "$(dirname "$0")/../.."
source test/interop/support/install.sh

if [[ $(uname) != Linux ]]; then
  echo "The interop tests need Linux, for its network namespaces. 'npm test' runs anywhere." >&2
  exit 1
fi

selected=()
if (($# > 0)); then
  listing=$(node_modules/.bin/vitest list --project interop "$@" --filesOnly)
  mapfile -t selected < <(sed -n 's/^\[interop\] //p' <<<"$listing")
fi

is_needed() {
  local pattern
  pattern=$(sed -n 's/^# needed-by: //p' "$1")
  [[ -z $pattern || ${#selected[@]} == 0 ]] ||
    grep -qE "$pattern" <<<"${selected[*]}" ||
    grep -qE "$pattern" "${selected[@]}"
}

logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
declare -A installs
for script in test/interop/install/*.sh; do
  is_needed "$script" || continue
  name=$(basename "$script" .sh)
  # The lock lets several checkouts share one cache.
  flock --close "$KEYHINGE_TEST_CACHE/.$name.lock" bash "$script" </dev/null >"$logs/$name" 2>&1 &
  installs[$name]=$!
done
echo "Installing into $KEYHINGE_TEST_CACHE: ${!installs[*]} (minutes the first time)" >&2
debian_packages iproute2 >&2 || true

failed=()
for name in "${!installs[@]}"; do
  wait "${installs[$name]}" && continue
  failed+=("$name")
  tail -n 30 "$logs/$name" | sed "s/^/[$name] /" >&2
done
if ((${#failed[@]} > 0)); then
  echo "Could not install: ${failed[*]}." >&2
  [[ -z ${CI:-} ]] || exit 1
  echo "The tests that need them will be skipped." >&2
fi

# Root keeps its own user namespace, in which sshd can still change user.
isolate=(unshare --net)
"${isolate[@]}" true 2>/dev/null || isolate+=(--map-root-user)
PATH=$PATH:/usr/sbin:/sbin "${isolate[@]}" sh -c 'ip link set lo up && exec "$@"' sh \
  node_modules/.bin/vitest run --project interop "$@"
