//! The `policy-compiler` command.

fn main() -> std::process::ExitCode {
    policy_compiler::cli::main()
}
