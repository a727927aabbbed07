fn main() -> std::process::ExitCode {
    amberkv::main()
}
