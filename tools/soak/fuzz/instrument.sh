#!/usr/bin/env bash
# Stands in for rustc, and gives mendfs alone those flags of cargo-fuzz that stable Rust has.
# The decoders of serde and postcard are generic, so they are compiled and instrumented with it.
[[ ${CARGO_PKG_NAME-} == mendfs ]] || exec "$@"
exec "$@" --cfg fuzzing -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=3,inline-8bit-counters,pc-table}
