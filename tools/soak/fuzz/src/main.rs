//! libFuzzer's entry into `mendfs::fuzz`. `tools/soak/fuzz.sh` builds it and sets its environment.

#![no_main]

use std::sync::LazyLock;

use mendfs::fuzz::Fuzzer;

static FUZZER: LazyLock<Fuzzer> = LazyLock::new(|| {
    let setting = |name| std::env::var(name).expect("run this through tools/soak/fuzz.sh");
    Fuzzer::new(&setting("FUZZ_TARGET"), setting("FUZZ_FOLDER").as_ref())
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&FUZZER); }, |input: &[u8]| FUZZER.run(input));
