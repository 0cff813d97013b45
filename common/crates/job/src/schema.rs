//! The job file's JSON Schema, with which editors complete and check it.

use serde_json::{Map, Value, json};

use super::keys::{JOB, ValueType};

pub fn json_schema() -> Value {
    let mut schema = schema_of(&ValueType::Table(JOB));
    // The newest draft that TOML editors follow.
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "A Thresher job".into();
    schema
}

fn schema_of(value_type: &ValueType) -> Value {
    match value_type {
        ValueType::Text => json!({ "type": "string" }),
        ValueType::Texts => json!({ "type": ["array", "string"], "items": { "type": "string" } }),
        ValueType::Boolean => json!({ "type": "boolean" }),
        ValueType::Integer(min, max) => json!({ "type": "integer", "minimum": min, "maximum": max }),
        ValueType::Percent => json!({ "type": "number", "minimum": 0, "maximum": 100 }),
        ValueType::Number => json!({ "type": "number" }),
        ValueType::List(item) => json!({ "type": "array", "items": schema_of(item) }),
        ValueType::Scalar => json!({ "not": { "type": ["array", "object"] } }),
        ValueType::Choice(choice_names) => json!({ "type": "string", "enum": choice_names() }),
        ValueType::Pattern(pattern) => json!({ "type": "string", "pattern": pattern }),
        ValueType::Map(value_type) => json!({ "type": "object", "additionalProperties": schema_of(value_type) }),
        ValueType::AnyOf(alternatives) => json!({ "anyOf": alternatives.iter().map(schema_of).collect::<Vec<_>>() }),
        ValueType::Rows => json!({ "type": ["array", "object"], "items": { "type": "object" } }),
        ValueType::Columns => {
            json!({ "allOf": [{ "$ref": "#/properties/sources/additionalProperties/properties/columns" }] })
        }
        ValueType::Table(keys) => {
            let mut properties = Map::new();
            for key in *keys {
                properties.entry(key.name).or_insert_with(|| schema_of(&key.value_type))["description"] =
                    key.description.into();
            }
            let required: Vec<_> = keys.iter().filter(|key| key.required).map(|key| key.name).collect();
            json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
        }
    }
}
