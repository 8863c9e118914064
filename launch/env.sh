#!/usr/bin/env bash
# Usage: launch/env.sh COMMAND...
# Runs COMMAND in the project's conda-forge environment, which it first makes or updates if need
# be, with the package built. AFIETI_ENV moves the environment from .conda in the checkout.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
prefix=${AFIETI_ENV:-$root/.conda}
prefix=${prefix%/}
[[ $prefix == /* ]] || prefix=$PWD/$prefix
specification=$root/launch/environment.yml

fail() {
    echo "error: $*" >&2
    exit 2
}

make_environment() {
    local tool package packages=()
    tool=$(type -P micromamba mamba conda | head -n 1) || true
    tool=${tool:-${MAMBA_EXE:-${CONDA_EXE:-}}}
    [[ -n $tool ]] || fail "found no micromamba, mamba or conda. Install one; micromamba is a" \
        "single file: https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html"
    [[ ! -e $prefix || -d $prefix/conda-meta || -z $(ls -A "$prefix") ]] ||
        fail "$prefix exists and is no conda environment; set AFIETI_ENV to a new folder"
    [[ ! -d $prefix/conda-meta || -e $prefix.ours ]] ||
        fail "$prefix is an environment that this script did not make; set AFIETI_ENV to a new folder"
    echo "Making the environment in $prefix"
    touch "$prefix.ours"
    rm -rf "$prefix"
    # The tools read an environment file's channels differently, so they get only its packages.
    while read -r package; do
        packages+=("$package")
    done < <(awk '/^[a-z]/ { key = $1 } key == "dependencies:" && $1 == "-" { print $2 }' "$specification")
    type -P "${CXX:-c++}" >/dev/null || packages+=(cxx-compiler)
    # An active environment of this name would make the tool refuse.
    env -u CONDA_PREFIX "$tool" create --quiet --yes --prefix "$prefix" \
        --override-channels --channel conda-forge "${packages[@]}"
}

build_package() {
    echo "Building afieti-mpi"
    rm -rf "$root/build"
    "$prefix/bin/python" -m pip install --quiet --no-deps --no-build-isolation \
        --root-user-action=ignore --editable "$root"
    "$prefix/bin/stubgen" --quiet --module afieti_mpi.kernels._compiled --output "$root/src" # for mypy
    "$prefix/bin/python" -m compileall -q "$root/src" # an editable install leaves that undone
}

# Usage: unless_fresh STEP FINGERPRINT. Runs STEP if it last ran with another fingerprint.
unless_fresh() {
    local stamp=$prefix/.$1
    [[ -f $stamp && $(<"$stamp") == "$2" ]] && return
    rm -f "$stamp"
    "$1"
    echo "$2" >"$stamp"
}

sources() {
    find "$root/src" \( -name '*.cpp' -o -name '*.hpp' \) -exec cksum {} + | sort
    cksum "$root/pyproject.toml" "$root/setup.py"
}

[[ $# -gt 0 ]] || fail "usage: launch/env.sh COMMAND..."
export CONDA_PREFIX=$prefix PATH=$prefix/bin:$PATH PYTHONNOUSERSITE=1
mkdir -p "$(dirname "$prefix")"
(
    if type -P flock >/dev/null; then flock 9 || true; fi
    unless_fresh make_environment "$prefix $(cksum <"$specification")"
    [[ -n $(find "$root/src" -name '*.so') || -z $(find "$root/src" -name '*.cpp') ]] ||
        rm -f "$prefix/.build_package"
    unless_fresh build_package "$(sources | cksum)"
) 9>"$prefix.lock" >&2 </dev/null
exec "$@"
