//! The job's sources and tables, each drawn to the right of those that it reads.

use maud::{Markup, html};
use thresher_base::wording::{abbreviated_list, counted};
use thresher_job::Job;
use thresher_sql::Program;

use super::details::Details;
use super::frame;
use super::frame::Heading::Text;
use super::text::{name, sanitize};
use crate::check_result::{CheckStatus, most_severe};
use crate::report::{Report, Status};

const MAX_NODES: usize = 200;
const MAX_DESCRIBED_COLUMNS: usize = 40;
/// A box, and the distance from its corner to that of the next.
const WIDTH: usize = 200;
const HEIGHT: usize = 62;
const COLUMN_STEP: usize = 256;
const ROW_STEP: usize = 76;

#[derive(Default)]
pub struct Graph {
    /// Each comes after those that it reads.
    nodes: Vec<Node>,
}

struct Node {
    name: String,
    kind: &'static str,
    description: String,
    /// Each with its description.
    columns: Vec<(String, String)>,
    checks: Vec<String>,
    /// Indices into the graph's nodes.
    reads: Vec<usize>,
    column: usize,
    row: usize,
}

impl Graph {
    pub fn of(job: &Job, program: &Program) -> Self {
        let mut graph = Self::default();
        let sources = job.sources.iter().map(|source| &source.name);
        let names = sources.chain(program.queries.iter().chain(&program.views).map(|query| &query.table.name));
        if names.clone().count() <= MAX_NODES {
            for name in names {
                graph.add(job, program, name);
            }
            graph.order_rows();
        }
        graph
    }

    /// Gives the node's index, and first adds those that it reads.
    fn add(&mut self, job: &Job, program: &Program, name: &str) -> usize {
        if let Some(known) = self.nodes.iter().position(|node| node.name == name) {
            return known;
        }
        let (source, query) = (job.source(name), program.query(name));
        let reads =
            Vec::from_iter(query.iter().flat_map(|query| &query.names).map(|read| self.add(job, program, read)));
        let has_key = program.subject(name).is_some_and(|subject| !subject.key.is_empty());
        let of_rows =
            source.iter().flat_map(|source| &source.checks).chain(query.iter().flat_map(|query| &query.table.checks));
        let others = job.dataset_checks.iter().filter(|check| check.subject == name).map(|check| check.name.clone());
        let described = |column: &thresher_job::Column| {
            Some((column.name.clone(), job.descriptions.get(&format!("{name}.{}", column.name))?.clone()))
        };
        self.nodes.push(Node {
            name: name.to_owned(),
            kind: query.map_or("source", |query| if query.table.is_view { "view" } else { "table" }),
            description: job.descriptions.get(name).cloned().unwrap_or_default(),
            columns: source
                .iter()
                .flat_map(|source| &source.columns)
                .filter_map(described)
                .take(MAX_DESCRIBED_COLUMNS)
                .collect(),
            checks: has_key
                .then(|| "key".into())
                .into_iter()
                .chain(of_rows.map(|check| check.name.clone()))
                .chain(others)
                .collect(),
            column: reads.iter().map(|&read| self.nodes[read].column + 1).max().unwrap_or(0),
            row: 0,
            reads,
        });
        self.nodes.len() - 1
    }

    /// Sorts each column by the mean row of what its nodes read, so that few lines cross.
    fn order_rows(&mut self) {
        for column in 0..=self.nodes.iter().map(|node| node.column).max().unwrap_or(0) {
            let mut own = Vec::from_iter((0..self.nodes.len()).filter(|&index| self.nodes[index].column == column));
            own.sort_by_key(|&index| {
                let reads = &self.nodes[index].reads;
                reads.iter().map(|&read| 100 * self.nodes[read].row).sum::<usize>() / reads.len().max(1)
            });
            own.into_iter().enumerate().for_each(|(row, index)| self.nodes[index].row = row);
        }
    }
}

impl Node {
    fn corner(&self) -> (usize, usize) {
        (1 + self.column * COLUMN_STEP, 1 + self.row * ROW_STEP)
    }

    /// All its rows once the run has ended, if the run has reached it.
    fn rows(&self, report: &Report, details: &Details) -> Option<u64> {
        let of_table = report.tables.get(&self.name).filter(|_| report.status == Status::Succeeded);
        let kept = || details.sources.get(&self.name).map_or(0, |source| source.kept.accepted);
        of_table
            .map(|table| table.stored_rows)
            .or_else(|| Some(report.sources.get(&self.name)?.counts.accepted + kept()))
    }

    fn draw(&self, report: &Report, details: &Details, worst: Option<CheckStatus>) -> Markup {
        let (x, y) = self.corner();
        let rows = self.rows(report, details).map_or_else(|| self.kind.to_owned(), |rows| counted(rows, "row"));
        let (verdict, class) = match worst {
            Some(CheckStatus::Failed) => (", failed", "rejected"),
            Some(CheckStatus::Warned) => (", not all met", "warned"),
            _ => ("", if self.kind == "source" { "judge" } else { "build" }),
        };
        html! {
            g class={ "node " (self.kind) "-node " (class) } {
                title { (name(&self.name)) ": " (self.kind) ". " (sanitize(&self.description, 600)) }
                rect x=(x) y=(y) width=(WIDTH) height=(HEIGHT) rx="8" {}
                text.name x=(x + 10) y=(y + 19) { (sanitize(&self.name, 25)) }
                text x=(x + 10) y=(y + 36) { (rows) @if !self.checks.is_empty() { " · " (counted(self.checks.len(), "check")) (verdict) } }
                text x=(x + 10) y=(y + 52) { (sanitize(&self.description, 30)) }
            }
        }
    }
}

pub fn section(report: &Report, details: &Details) -> Option<Markup> {
    let nodes = &details.graph.nodes;
    let width = nodes.iter().map(|node| node.corner().0 + WIDTH + 1).max()?;
    let height = nodes.iter().map(|node| node.corner().1 + HEIGHT + 1).max()?;
    let results = most_severe(&report.checks);
    let worst =
        |node: &Node| results.iter().filter(|result| result.subject == node.name).map(|result| result.status).max();
    let edge = |from: &Node, to: &Node| {
        let ((x1, y1), (x2, y2)) = (from.corner(), to.corner());
        let (x1, y1, y2) = (x1 + WIDTH, y1 + HEIGHT / 2, y2 + HEIGHT / 2);
        // A line that passes a column runs through the gap below its own row.
        let (gap, bend) = (y1 + ROW_STEP / 2, COLUMN_STEP - WIDTH);
        match to.column - from.column {
            1 => format!("M{x1} {y1}C{0} {y1} {0} {y2} {x2} {y2}", x1 + bend / 2),
            _ => format!(
                "M{x1} {y1}C{0} {y1} {0} {gap} {1} {gap}H{2}C{3} {gap} {3} {y2} {x2} {y2}",
                x1 + bend / 2,
                x1 + bend,
                x2 - bend,
                x2 - bend / 2
            ),
        }
    };
    let list = html! {
        (frame::table_header(&[Text("Name"), Text("Description"), Text("Reads"), Text("Checks")]))
        tbody { @for node in nodes {
            tr {
                th scope="row" { (name(&node.name)) " " small { (node.kind) } }
                td.prose {
                    (sanitize(&node.description, 1500))
                    @for (column, description) in &node.columns { p { code { (name(column)) } " " (sanitize(description, 600)) } }
                }
                td.file { (sanitize(&abbreviated_list(node.reads.iter().map(|&read| &nodes[read].name)), 600)) }
                td.file { (sanitize(&abbreviated_list(&node.checks), 600)) }
            }
        } }
    };
    Some(html! {
        section id="job" {
            h2 { "Job" }
            div.card {
                div.scroll tabindex="0" role="group" aria-label="The job's graph" {
                    svg.graph width=(width) height=(height + ROW_STEP - HEIGHT) role="img" aria-label="Each table is right of what it reads" {
                        @for node in nodes { @for &read in &node.reads { path d=(edge(&nodes[read], node)) {} } }
                        @for node in nodes { (node.draw(report, details, worst(node))) }
                    }
                }
                details.more { summary { "As a list, with the descriptions in full" } (frame::scrollable_table("Sources and tables", list)) }
            }
        }
    })
}
