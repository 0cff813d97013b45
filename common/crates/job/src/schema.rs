//! The job file's JSON Schema, with which editors complete and check it.

use serde_json::{Map, Value, json};

use super::keys::{Form, JOB};

pub fn json_schema() -> Value {
    let mut schema = of(&Form::Table(JOB));
    // The newest draft that TOML editors follow.
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "A Thresher job".into();
    schema
}

fn of(form: &Form) -> Value {
    match form {
        Form::Text => json!({ "type": "string" }),
        Form::Texts => json!({ "type": ["array", "string"], "items": { "type": "string" } }),
        Form::Flag => json!({ "type": "boolean" }),
        Form::Integer(least, most) => json!({ "type": "integer", "minimum": least, "maximum": most }),
        Form::Percent => json!({ "type": "number", "minimum": 0, "maximum": 100 }),
        Form::Scalar => json!({ "not": { "type": ["array", "object"] } }),
        Form::Choice(words) => json!({ "type": "string", "enum": words() }),
        Form::Pattern(pattern) => json!({ "type": "string", "pattern": pattern }),
        Form::Named(form) => json!({ "type": "object", "additionalProperties": of(form) }),
        Form::Either(forms) => json!({ "anyOf": forms.iter().map(of).collect::<Vec<_>>() }),
        Form::Table(keys) => {
            let mut properties = Map::new();
            for key in *keys {
                properties.entry(key.name).or_insert_with(|| of(&key.form))["description"] = key.about.into();
            }
            let required: Vec<_> = keys.iter().filter(|key| key.required).map(|key| key.name).collect();
            json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
        }
    }
}
