#!/usr/bin/env bash
# Installs what a task needs and the machine lacks, on Debian or a derivative.
# Usage: tools/setup/install-deps.sh TASK...
# Each task's packages are listed in tools/setup/deps/TASK*.txt, one a line.
set -euo pipefail
cd "$(dirname "$0")/../.."

lists=()
for task in "$@"; do
    lists+=(tools/setup/deps/"$task"*.txt)
done
((${#lists[@]})) || { echo "usage: $0 TASK..." >&2; exit 2; }
wanted=$(sed -e '/^#/d' -e '/^$/d' "${lists[@]}" | sort -u)
if ! command -v apt-get >/dev/null; then
    echo "no apt-get here; install the equivalents of: ${wanted//$'\n'/ }" >&2
    exit 0
fi

missing=()
for package in $wanted; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0
as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
echo "installing ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
