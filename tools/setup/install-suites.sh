#!/usr/bin/env bash
# Builds the outside test suites, pjdfstest and fsx, into target/suites/bin unless they are there.
set -euo pipefail
cd "$(dirname "$0")/../.."

suites=$PWD/target/suites
# Both wait on the filesystem rather than compute, so the quickest build will do.
export CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_INCREMENTAL=0
PATH=$suites/bin:$PATH cargo install --quiet --locked --debug --root "$suites" --target-dir "$suites/build" \
    pjdfstest@0.2.2 fsx@0.3.2
rm -rf "$suites/build"
