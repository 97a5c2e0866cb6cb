//! The `tacit` command.

#[global_allocator]
static ALLOCATOR: tacit_ops::allocator::Metered = tacit_ops::allocator::Metered;

fn main() -> std::process::ExitCode {
    tacit_ops::allocator::keep_freed_memory();
    tacit_cli::Cli::default().run()
}
