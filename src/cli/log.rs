//! Shows the library's `tracing` events on the terminal.

use std::fmt::{Debug, Write};
use std::sync::Arc;

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use super::terminal::Terminal;
use crate::data::SKIPPED_TARGET;

/// From now on, Keiko's events of `level` or above go to `terminal`.
pub fn start(terminal: Arc<Terminal>, level: Level) {
    let only_ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let subscriber = tracing_subscriber::registry().with(only_ours).with(Printer(terminal));
    // A program that calls `cli::main` may have its own subscriber, which then gets the events.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

struct Printer(Arc<Terminal>);

impl<S: Subscriber> Layer<S> for Printer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = String::from(match *event.metadata().level() {
            Level::ERROR => "error: ",
            // Scripts look for lines that start with "skipped".
            Level::WARN if event.metadata().target() == SKIPPED_TARGET => "",
            Level::WARN => "warning: ",
            Level::INFO => "",
            _ => "debug: ",
        });
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(line, "{value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        self.0.log_line(&line);
    }
}
