#!/bin/bash
# Prints the folder of the last release, which tests upgrade from. The first time, it is built
# from this repository's history.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

RELEASE=34c2fbb1bf8832b6adb564f2460f7096ef88fdc9
folder=${XDG_CACHE_HOME:-$HOME/.cache}/espgate/release-${RELEASE:0:7}

mkdir -p "$(dirname "$folder")"
# Tests that run side by side ask at the same time.
exec {lock}>"$folder.lock"
flock "$lock"
if [[ ! -d $folder ]]; then
  git cat-file -e "$RELEASE" ||
    die "This clone lacks the commit of the release. Run: git fetch --unshallow"
  rm -rf "$folder.new"
  mkdir "$folder.new"
  git archive "$RELEASE" | tar -x -C "$folder.new"
  (cd "$folder.new" && need_modules && build) >&2
  mv "$folder.new" "$folder"
fi
echo "$folder"
