#!/usr/bin/env bash
# Usage: launch/env.sh launch/sanitize.sh [PYTEST OPTIONS]
# Runs the kernels' tests on a copy of the package that GCC has built with the address and
# undefined-behaviour sanitizers. For Linux; it takes several minutes.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r src/afieti_mpi "$copy"
folder=$copy/afieti_mpi/kernels
rm -f "$folder"/*.so

compiler=${CXX:-g++}
"$compiler" -std=c++17 -Og -g1 -fPIC -shared -fvisibility=hidden -Wall -Wextra \
    -fsanitize=address,undefined -fno-sanitize-recover=all -DAFIETI_SANITIZE -D_GLIBCXX_ASSERTIONS \
    -I"$(python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
    -I"$(python -c 'import pybind11; print(pybind11.get_include())')" \
    "$folder"/native/*.cpp -o "$folder/_compiled.so"

# The sanitizer must be loaded first, and with the C++ library, whose exceptions it intercepts.
# Python itself does not free all its memory at exit.
LD_PRELOAD="$("$compiler" -print-file-name=libasan.so) libstdc++.so.6" \
    ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PYTHONPATH=$copy \
    python -m pytest --capture=sys tests/operators tests/local "$@"
