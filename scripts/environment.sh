# Sourced by the other scripts. `use_environment EXTRAS` makes .venv and installs what it lacks.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

find_python() {
    for candidate in "${PYTHON:-python3}" python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "torch-c2st needs Python 3.11 or later. Install it, or set PYTHON." >&2
    return 1
}

install() {
    local python=$1
    shift
    "$python" -m pip install --quiet --constraint scripts/constraints.txt "$@"
}

use_environment() {
    local extras=$1 stamp
    [ -x .venv/bin/python ] || "$(find_python)" -m venv .venv
    stamp=".venv/installed-$extras-$(cat pyproject.toml scripts/constraints.txt | cksum | cut -d' ' -f1)"
    if [ ! -e "$stamp" ]; then
        echo "Installing into .venv, which takes a few minutes the first time." >&2
        install .venv/bin/python --editable ".${extras:+[$extras]}"
        touch "$stamp"
    fi
    export PATH="$PWD/.venv/bin:$PATH"
}
