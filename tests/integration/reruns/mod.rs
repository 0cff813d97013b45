//! Running again: what a rerun redoes, what history it keeps, and what a crash leaves.

mod backups;
mod changes;
mod corners;
mod crashes;
mod daily;
mod damage;
mod disk;
mod formats;
mod frozen;
mod model_days;
pub mod model_history;
mod model_years;
mod prune;
mod rewrites;
mod runs;
pub mod state;
mod stored_rows;
mod undated;
mod upgrade;
mod verify;
mod ways_back;
