//! The USI engine. It takes no arguments.

/// It asks for huge pages, without which most probes of the hash table would miss the TLB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    keiko::serve_usi(std::io::stdin(), std::io::stdout());
}
