//! The wheel's `worker`, which starts the `coordinator` beside it under that name.

#[path = "../coordinator/launcher.rs"]
mod launcher;

use launcher::main;
