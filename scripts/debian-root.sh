#!/bin/bash
# debian-root.sh RELEASE PACKAGE...: prints a folder with those packages of that release of Debian
# and all that they depend on, and fills it the first time. They are only unpacked, which is enough
# for chroot. Delete the folder to get newer ones.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

release=$1
packages=("${@:2}")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/espgate
root=$cache/debian-$release-$(cat scripts/debian-root.sh - <<<"$*" | sha256sum | cut -c1-12)
work=$root.new

# This machine's apt and its source of Debian, with a state in which nothing is installed.
configure_apt() {
  local mirror
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' 'Identifier: Packages' \
    "Release: $(source /etc/os-release && echo "$VERSION_CODENAME")" | awk 'NR == 1')
  [[ $mirror ]] || die "apt has no source of Debian, from which to take $release"
  mkdir -p "$work"/{lists,archives}/partial
  touch "$work/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $release main" \
    >"$work/sources.list"
  cat >"$work/apt.conf" <<END
Dir::Etc { sourcelist "$work/sources.list"; sourceparts "-"; };
Dir::State { lists "$work/lists"; status "$work/status"; extended_states "$work/states"; };
Dir::Cache "$work";
Acquire { Languages "none"; Retries "3"; };
APT::Sandbox::User "root";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
END
}

prepare_root() {
  [[ -d $root ]] && return
  say "Unpacking Debian $release into $root"
  rm -rf "$work"
  configure_apt
  quietly apt-get -c "$work/apt.conf" update --error-on=any
  quietly apt-get -c "$work/apt.conf" install --yes --download-only --no-install-recommends \
    "${packages[@]}"
  mkdir -p "$work"/root/{dev,host,proc,run,sys,var,usr/{bin,lib,lib64,sbin}}
  ln -s ../run "$work/root/var/run"
  for name in bin lib lib64 sbin; do ln -s "usr/$name" "$work/root/$name"; done
  for package in "$work"/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar --extract --keep-directory-symlink -C "$work/root"
  done
  mv "$work/root" "$root"
  rm -r "$work"
}

mkdir -p "$cache"
{
  flock 9
  prepare_root
} 9>"$cache/debian-$release.lock" >&2
echo "$root"
