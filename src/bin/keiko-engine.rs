//! The USI engine. It takes no arguments.

fn main() {
    keiko::serve_usi(std::io::stdin(), std::io::stdout());
}
