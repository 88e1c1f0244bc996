#!/usr/bin/env bash
# Copies /sample into the pool again and again. /written lists the copies that must be there at the next boot.
set -euo pipefail

pool=/srv/my-pool
name=$(cat /proc/sys/kernel/random/boot_id)

# The last copy comes late, and is not synced.
stop() {
    echo "$name-last" >>/written
    sleep 2
    cp /sample "$pool/$name-last"
    exit
}
trap stop TERM

for ((number = 0; ; number++)); do
    cp /sample "$pool/$name-$number"
    sync "$pool/$name-$number"
    echo "$name-$number" >>/written
    sync /written
    sleep 0.2
done
