//! Sources that drain a Kafka topic: against Tansu, rdkafka's mock cluster, and a scripted broker for the rest.

mod crashes;
mod failures;
mod gaps;
mod messages;
mod model;
mod resuming;
mod scripted;
mod security;
mod trial;
mod whole_trip;
mod wire_format;
