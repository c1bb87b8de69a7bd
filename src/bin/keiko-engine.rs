//! The USI engine. It takes no arguments.
//!
//! It compiles the layers up to `usi` for itself. The library would bring Burn along, which registers
//! statics that no linker may drop, and the program would be ten times as large.

// Much of these layers serves only the later ones.
#![allow(dead_code, unused_imports)]

#[path = "../eval/mod.rs"]
mod eval;
#[path = "../features/mod.rs"]
mod features;
#[path = "../mate/mod.rs"]
mod mate;
#[path = "../model/mod.rs"]
mod model;
#[path = "../search/mod.rs"]
mod search;
#[path = "../shogi/mod.rs"]
mod shogi;
#[path = "../support/mod.rs"]
mod support;
#[path = "../usi/mod.rs"]
mod usi;

/// It asks for huge pages, without which most probes of the hash table would miss the TLB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    usi::serve(std::io::stdin(), std::io::stdout());
}
