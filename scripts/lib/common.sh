# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
#
# Paths and helpers that the shell scripts share.

set -euo pipefail

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
build=$(realpath -m "${HYBRID_BUILD_DIR:-$top/build}")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/qemu-hybrid
python=/usr/bin/python3

say() {
    echo "${0##*/}: $*" >&2
}

die() {
    say "$@"
    exit 1
}

# Print the comment that heads the running script.
usage() {
    sed -n '4,/^$/s/^# \?//p' "$0"
}

# logged LOG COMMAND...: run quietly, and show the end of the log on failure.
logged() {
    local log=$1
    shift
    "$@" >"$log" 2>&1 && return
    tail -n 40 "$log" >&2
    die "${1##*/} failed; its whole output is in $log"
}

# Print the address from which this machine's apt gets Debian itself.
debian_mirror() {
    local mirror=${HYBRID_MIRROR:-}

    if [ -z "$mirror" ]; then
        # shellcheck disable=SC2016
        mirror=$(apt-get indextargets --no-release-info \
                     --format '$(RELEASE) $(COMPONENT) $(REPO_URI)' |
            awk '$1 ~ /^(bookworm|trixie|(old)*stable)$/ && $2 == "main" {
                     if ($3 ~ /\/debian(\/|\.list)*$/ && !best) best = $3
                     if (!first) first = $3
                 }
                 END { print best ? best : first }')
    fi
    [ -n "$mirror" ] ||
        die "apt knows no Debian mirror; name one in HYBRID_MIRROR"
    echo "$mirror"
}

# cached NAME FUNCTION: make $cache/NAME unless it is there.  FUNCTION runs in
# a scratch folder and leaves its result as ./result, so that an interrupted
# run caches nothing.
cached() {
    [ ! -e "$cache/$1" ] || return 0
    mkdir -p "$cache"
    (
        flock 8
        [ ! -e "$cache/$1" ] || exit 0
        rm -rf "$cache/$1.part"
        mkdir "$cache/$1.part"
        cd "$cache/$1.part"
        "$2"
        mv result "$cache/$1"
        cd ..
        rm -rf "$1.part"
    ) 8>"$cache/$1.lock"
}

# private_apt TYPE SUITE ARG...: apt-get with one source and with its state in
# the current folder, which leaves the system's own set-up alone.
private_apt() {
    local keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror
    local options=(-o "Dir::Etc::SourceList=$PWD/apt/sources.list"
                   -o "Dir::Etc::SourceParts=$PWD/apt/none"
                   -o "Dir::State::Lists=$PWD/apt/lists"
                   -o "Dir::Cache=$PWD/apt/cache"
                   -o Acquire::Retries=3)

    mirror=$(debian_mirror)
    mkdir -p apt/{none,lists/partial,cache/archives/partial}
    echo "$1 [signed-by=$keyring] $mirror $2 main" >apt/sources.list
    shift 2
    logged "$PWD/apt.log" apt-get "${options[@]}" update --error-on=any
    logged "$PWD/apt.log" apt-get "${options[@]}" "$@"
}
