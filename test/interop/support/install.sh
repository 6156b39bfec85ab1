# What the scripts in ../install share. Each helper does nothing, quickly, if its work is already done.
set -euo pipefail

KEYHINGE_TEST_CACHE=${KEYHINGE_TEST_CACHE:-$(dirname "${BASH_SOURCE[0]}")/../../../.cache/interop}
mkdir -p "$KEYHINGE_TEST_CACHE"
KEYHINGE_TEST_CACHE=$(cd "$KEYHINGE_TEST_CACHE" && pwd)
export KEYHINGE_TEST_CACHE

# debian_packages NAME...
debian_packages() {
  local name missing=()
  for name in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] || missing+=("$name")
  done
  ((${#missing[@]} > 0)) || return 0
  if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
    echo "Install these Debian packages, or their like: ${missing[*]}" >&2
    return 1
  fi
  # The scripts run at once, but apt runs alone.
  DEBIAN_FRONTEND=noninteractive flock --close "$KEYHINGE_TEST_CACHE/.apt-get.lock" sh -c \
    'apt-get -qq update && apt-get -qq -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "$@"' \
    sh "${missing[@]}"
}

# once FOLDER COMMAND [ARGUMENT...]
# Runs the command in an empty FOLDER of the cache, unless the same command has already succeeded there.
once() {
  local folder=$KEYHINGE_TEST_CACHE/${1:?} recipe
  shift
  recipe=$(echo "$*" && declare -f "$1" || true)
  [[ $(cat "$folder/.installed" 2>/dev/null) != "$recipe" ]] || return 0
  rm -rf "$folder"
  mkdir -p "$folder"
  (cd "$folder" && "$@")
  echo "$recipe" >"$folder/.installed"
}

# python_environment FOLDER OLDEST_PYTHON PIP_ARGUMENT...
# Makes a virtual environment, whose programs are then in FOLDER/bin of the cache.
python_environment() {
  once "$1" make_python_environment "${@:2}"
}

make_python_environment() {
  local python
  python=$(find_python "$1")
  "$python" -m venv .
  bin/python -m pip install --quiet --disable-pip-version-check --no-compile "${@:2}"
}

find_python() {
  local candidate
  for candidate in python3 python3.1{2,3,4} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3; do
    "$candidate" -c "import ensurepip, sys; sys.exit(sys.version_info < (${1/./, }))" 2>/dev/null || continue
    echo "$candidate"
    return
  done
  echo "Install Python $1 or later, with its venv module." >&2
  return 1
}
