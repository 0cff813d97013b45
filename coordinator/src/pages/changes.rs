//! How the tables would change, on the page of a dry run.

use maud::{Markup, html};
use thresher_base::wording::grouped;

use super::frame;
use super::frame::Heading::{Number, Text};
use super::text::{name, sanitize, value};
use crate::report::Report;

const MAX_LISTED: usize = 200;
const MAX_SAMPLED: usize = 40;

pub fn section(report: &Report) -> Option<Markup> {
    let diffs = || report.tables.iter().filter_map(|(table, entry)| Some((table, entry.diff.as_ref()?)));
    diffs().next()?;
    let list = html! {
        (frame::table_header(&[Text("Table"), Number("Added"), Number("Removed"), Number("Changed"), Text("Columns")]))
        tbody { @for (table, diff) in diffs().take(MAX_LISTED) {
            tr {
                th scope="row" { (name(table)) }
                td.number { (grouped(diff.added)) }
                td.number { (grouped(diff.removed)) }
                td.number { @if let Some(changed) = diff.changed { (grouped(changed)) } @else { span.null { "not by key" } } }
                td.prose { (sanitize(&diff.describe_columns(), 600)) }
            }
        } }
    };
    let sampled = diffs().filter_map(|(table, diff)| Some((table, diff.samples.as_ref()?))).take(MAX_SAMPLED);
    Some(html! {
        section id="changes" {
            h2 { "What a run would change" }
            div.card.flush { (frame::scrollable_table("Changes of all tables", list)) }
            @for (table, samples) in sampled {
                article.card.table {
                    header { h3 { (name(table)) } p.note { "Some rows that would go (-) and come (+)" } }
                    (frame::scrollable_table(&name(table), html! {
                        thead { tr { th scope="col" { "Change" } @for column in samples.columns.iter().skip(1) { th scope="col" { (name(column)) } } } }
                        tbody { @for row in &samples.rows {
                            tr class=(if row.first() == Some(&Some("+".into())) { "comes" } else { "goes" }) {
                                @for cell in row { td.cell { (value(cell.as_deref())) } }
                            }
                        } }
                    }))
                }
            }
        }
    })
}
