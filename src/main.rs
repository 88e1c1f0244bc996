fn main() -> std::process::ExitCode {
    mendfs::run()
}
