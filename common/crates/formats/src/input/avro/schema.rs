//! An Avro schema, with its names resolved.

use std::collections::HashMap;

use serde_json::Value;

use crate::json::write::push_quoted;

#[derive(Debug)]
pub struct AvroSchema {
    pub(super) nodes: Vec<Node>,
    pub(super) root: usize,
}

/// Types refer to each other by their index, since a record may contain itself.
#[derive(Debug)]
pub(super) enum Node {
    Null,
    Boolean,
    Integer(Meaning),
    Float,
    Double,
    String,
    /// With its size, if that is fixed.
    Bytes(Option<usize>, Meaning),
    /// Each symbol as JSON.
    Enum(Vec<Vec<u8>>),
    Record(Vec<Field>),
    Array(usize),
    Map(usize),
    Union(Vec<usize>),
}

#[derive(Debug)]
pub(super) struct Field {
    pub name: String,
    /// The name as JSON, and a colon.
    pub key: Vec<u8>,
    pub node: usize,
}

/// A logical type. One that is not known counts for nothing, as the specification says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Meaning {
    Plain,
    Date,
    TimeOfDay { per_second: i64 },
    Timestamp { per_second: i64, is_utc: bool },
    Decimal { scale: usize },
    Uuid,
    Duration,
}

impl AvroSchema {
    /// `references` are schemas that define names which it uses, each after those that it uses itself.
    pub fn parse(json: &str, references: &[String]) -> Result<Self, String> {
        let (mut parser, mut root) = (Parser::default(), 0);
        for json in references.iter().map(String::as_str).chain([json]) {
            root = parser.node(&serde_json::from_str(json).map_err(|_| "it is not valid JSON")?, "")?;
        }
        Ok(Self { nodes: parser.nodes, root })
    }

    /// The names of the fields of its records. `None` if its values are not records.
    pub fn field_names(&self) -> Option<Vec<&str>> {
        let alternatives = if let Node::Union(nodes) = &self.nodes[self.root] { &nodes[..] } else { &[self.root] };
        let fields = |node: &usize| if let Node::Record(fields) = &self.nodes[*node] { Some(fields) } else { None };
        let mut names = Vec::new();
        for field in alternatives.iter().filter_map(fields).flatten() {
            names.extend((!names.contains(&field.name.as_str())).then_some(field.name.as_str()));
        }
        (!names.is_empty()).then_some(names)
    }
}

#[derive(Default)]
struct Parser {
    nodes: Vec<Node>,
    named: HashMap<String, usize>,
}

fn quoted(text: &str) -> Vec<u8> {
    let mut json = Vec::new();
    push_quoted(&mut json, text);
    json
}

impl Parser {
    fn add(&mut self, node: Node) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn node(&mut self, schema: &Value, namespace: &str) -> Result<usize, String> {
        let kind = match schema {
            Value::Array(alternatives) => {
                let nodes = alternatives.iter().map(|schema| self.node(schema, namespace)).collect::<Result<_, _>>()?;
                return Ok(self.add(Node::Union(nodes)));
            }
            Value::String(kind) => kind,
            _ => match &schema["type"] {
                Value::String(kind) => kind,
                Value::Null => return Err("something in it has no type".into()),
                inner => return self.node(inner, namespace),
            },
        };
        let node = match kind.as_str() {
            "null" => Node::Null,
            "boolean" => Node::Boolean,
            "int" | "long" => Node::Integer(meaning(schema)),
            "float" => Node::Float,
            "double" => Node::Double,
            "string" => Node::String,
            "bytes" => Node::Bytes(None, meaning(schema)),
            "array" if schema.is_object() => Node::Array(self.node(&schema["items"], namespace)?),
            "map" if schema.is_object() => Node::Map(self.node(&schema["values"], namespace)?),
            "record" | "error" | "enum" | "fixed" if schema.is_object() => return self.define(kind, schema, namespace),
            name => {
                let found = self.named.get(&format!("{namespace}.{name}")).or(self.named.get(name));
                return found.copied().ok_or_else(|| format!("it uses the unknown type `{name}`"));
            }
        };
        Ok(self.add(node))
    }

    fn define(&mut self, kind: &str, schema: &Value, enclosing: &str) -> Result<usize, String> {
        let lacks = |key: &str| format!("one of its {kind} types has no `{key}`");
        let list = |key: &str| schema[key].as_array().ok_or_else(|| lacks(key));
        let name = schema["name"].as_str().unwrap_or_default();
        let (namespace, name) =
            name.rsplit_once('.').unwrap_or((schema["namespace"].as_str().unwrap_or(enclosing), name));
        let index = self.add(Node::Null);
        self.named.insert(if namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }, index);
        self.nodes[index] = match kind {
            "enum" => {
                Node::Enum(list("symbols")?.iter().map(|symbol| quoted(symbol.as_str().unwrap_or_default())).collect())
            }
            "fixed" => {
                Node::Bytes(Some(schema["size"].as_u64().ok_or_else(|| lacks("size"))? as usize), meaning(schema))
            }
            _ => {
                let field = |field: &Value| {
                    let name = field["name"].as_str().ok_or("one of its fields has no name")?.to_owned();
                    Ok(Field {
                        key: [quoted(&name), b":".to_vec()].concat(),
                        name,
                        node: self.node(&field["type"], namespace)?,
                    })
                };
                Node::Record(list("fields")?.iter().map(field).collect::<Result<_, String>>()?)
            }
        };
        Ok(index)
    }
}

fn meaning(schema: &Value) -> Meaning {
    let name = schema["logicalType"].as_str().unwrap_or_default();
    let (kind, unit) = name.rsplit_once('-').unwrap_or((name, ""));
    let units = [("millis", 1_000), ("micros", 1_000_000), ("nanos", 1_000_000_000)];
    match (kind, units.iter().find(|(name, _)| *name == unit).map(|(_, per_second)| *per_second)) {
        ("time", Some(per_second)) => Meaning::TimeOfDay { per_second },
        ("timestamp" | "local-timestamp", Some(per_second)) => {
            Meaning::Timestamp { per_second, is_utc: kind == "timestamp" }
        }
        _ => match name {
            "date" => Meaning::Date,
            "decimal" => Meaning::Decimal { scale: schema["scale"].as_u64().unwrap_or(0).min(1000) as usize },
            "uuid" => Meaning::Uuid,
            "duration" => Meaning::Duration,
            _ => Meaning::Plain,
        },
    }
}
