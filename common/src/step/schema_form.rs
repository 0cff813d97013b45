//! An Arrow schema in a step's description, for `#[serde(with = ...)]`.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};

pub fn serialize<S: serde::Serializer>(schema: &SchemaRef, out: S) -> Result<S::Ok, S::Error> {
    protobuf::Schema::try_from(schema.as_ref()).map_err(serde::ser::Error::custom)?.encode_to_vec().serialize(out)
}

pub fn deserialize<'de, D: serde::Deserializer<'de>>(input: D) -> Result<SchemaRef, D::Error> {
    let encoded = protobuf::Schema::decode(&*Vec::<u8>::deserialize(input)?).map_err(serde::de::Error::custom)?;
    Schema::try_from(&encoded).map(Arc::new).map_err(serde::de::Error::custom)
}
