//! Files as people and their tools save them, read by the built program. The readers' own tests hold the finer cases.

mod layouts;
mod limits;
mod parquet;
mod text;
