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

# On Windows, under Git Bash, an environment keeps its programs in Scripts.
programs() {
    if [ -d "$1/Scripts" ]; then echo "$1/Scripts"; else echo "$1/bin"; fi
}

make_environment() {
    local python
    python=$(find_python)
    if [ "$("$python" -c 'import platform as p; print(p.system(), p.machine())')" = "Darwin x86_64" ]; then
        echo "PyTorch 2.9 and later have no build for Intel Macs. On Apple silicon, set PYTHON to" \
            "an arm64 Python; otherwise use Linux, in a container or a virtual machine." >&2
        return 1
    fi
    # What a failed attempt leaves would be taken for an environment the next time.
    if ! "$python" -m venv --clear "$1" >/dev/null; then
        rm -rf "$1"
        echo "$python cannot make an environment with pip. On Debian and Ubuntu, install" \
            "python3-venv; or set PYTHON." >&2
        return 1
    fi
}

install() {
    local python=$1
    shift
    "$python" -m pip install --quiet --constraint scripts/constraints.txt "$@"
}

use_environment() {
    local extras=$1 stamp
    "$(programs .venv)/python" -c 'import pip' 2>/dev/null || make_environment .venv
    stamp=".venv/installed-$extras-$(cat pyproject.toml scripts/constraints.txt | cksum | cut -d' ' -f1)"
    if [ ! -e "$stamp" ]; then
        echo "Installing into .venv, which takes a few minutes the first time." >&2
        install "$(programs .venv)/python" --editable ".${extras:+[$extras]}"
        touch "$stamp"
    fi
    export PATH="$PWD/$(programs .venv):$PATH"
}
