#!/usr/bin/env bash
# Fuzzes the parsers side by side, and fails if any input causes a panic, a hang or a huge allocation.
# Usage: tools/soak/fuzz.sh [SECONDS [TARGET...]]   (600 seconds; label journal shard control helper)
#        tools/soak/fuzz.sh --replay TARGET FILE
# Each target keeps its corpus, log and findings in target/fuzz/TARGET.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh run fuzz
cp Cargo.lock tools/soak/fuzz/
RUSTC_WRAPPER=$PWD/tools/soak/fuzz/instrument.sh cargo build --quiet --manifest-path tools/soak/fuzz/Cargo.toml \
    --target-dir target/fuzz/build

fuzz() {
    mkdir -p "target/fuzz/$1/corpus"
    FUZZ_TARGET=$1 FUZZ_FOLDER=target/fuzz/$1 RUST_BACKTRACE=1 target/fuzz/build/debug/mendfs-fuzz \
        -timeout=60 -malloc_limit_mb=256 -rss_limit_mb=1024 -artifact_prefix="target/fuzz/$1/" "${@:2}"
}

if [[ ${1-} == --replay ]]; then
    fuzz "$2" "$3"
    exit
fi
seconds=${1-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(label journal shard control helper)
declare -A jobs
for target in "${targets[@]}"; do
    mkdir -p "target/fuzz/$target"
    fuzz "$target" -max_total_time="$seconds" -max_len=8192 -print_final_stats=1 "target/fuzz/$target/corpus" \
        2>"target/fuzz/$target/log" &
    jobs[$target]=$!
done
status=0
for target in "${targets[@]}"; do
    if wait "${jobs[$target]}"; then
        awk -v name="$target" '$2 == "DONE" { print name ": " substr($1, 2) " inputs, " $4 " edges, no finding" }' \
            "target/fuzz/$target/log"
    else
        echo "$target: FAILED; see target/fuzz/$target/log"
        status=1
    fi
done
exit $status
