# What .ci/windows and .ci/aarch64 share. Each takes a folder for its files, which it reuses, and
# then any arguments for pytest. They need micromamba, and the checkout's .venv with Cython.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(realpath -m "${1:?give a folder to work in}")
shift
host=$checkout/.venv/bin/python
version=3.12

# Installs the Debian packages that follow, unless the first argument is a known command.
need() {
    command -v "$1" >/dev/null && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${@:2}"
}

# Installs Python for a conda platform, and the tests' wheels in its site-packages.
install_python() {
    local platform=$1 site=$2
    [ -d "$work/python" ] && return
    micromamba create -qy -p "$work/python" -c conda-forge --platform "$platform" "python=$version"
    "$host" - "$checkout/pyproject.toml" >"$work/needs.txt" <<'END'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = (project["optional-dependencies"][name] for name in ("plot", "progress", "test"))
print(*(x for x in sum(extras, project["dependencies"]) if not x.startswith("varce")), sep="\n")
END
    "$host" -m pip install -q --only-binary :all: --python-version "$version" --no-compile \
        --target "$work/python/$site" -r "$work/needs.txt" "${@:3}"
}

# Copies the checkout to $work/source, and builds the core there unless it is up to date.
build_core() {
    local core=$1
    mkdir -p "$work/source"
    git -C "$checkout" ls-files -co --exclude-standard | (cd "$checkout" && tar -c -T -) |
        tar -x -C "$work/source"
    cd "$work/source"
    "$host" setup.py -q egg_info
    [ -f "$core" ] && [ -z "$(find varce/_core.pyx varce/_kernels -newer "$core")" ] && return
    "$host" -m cython -3 varce/_core.pyx \
        -X boundscheck=False,initializedcheck=False,wraparound=False,cdivision=True,auto_pickle=False
    compile "$core" -O3 -ffp-contract=off -fno-trapping-math -DCYTHON_CCOMPLEX=0 -Ivarce/_kernels \
        varce/_core.c
}

# Builds the examples of embedding, since the tests have no compiler for that platform.
build_examples() {
    export VARCE_BUILT_EXAMPLES=../examples
    mkdir -p "$VARCE_BUILT_EXAMPLES"
    "$host" -m cython -3 -I . examples/embedding/in_cython.pyx -o ../examples/in_cython.c
    compile "../examples/in_cython.$1" ../examples/in_cython.c
    compile "../examples/in_c.$1" examples/embedding/in_c.c
    compile ../examples/header-cc.lib -std=c99 tests/every_function.c
    compile ../examples/header-c++.lib -x c++ tests/every_function.c -x none
}
