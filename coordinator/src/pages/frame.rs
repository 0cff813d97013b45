//! What every page has: its head, its content security policy, its style and the bar at its top.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use thresher_storage::unique_name;

use super::colour::Colour;
use crate::report::Status;

const STYLE: &str = include_str!("style.css");
const LIVE_SCRIPT: &str = include_str!("live.js");
/// An ear of grain, in a box of 24 by 24.
const LOGO_PATH: &str = "M12 23v-9M12 8c-3-2-3-5 0-7c3 2 3 5 0 7M12 14c-4 0-6-2-6-6c4 0 6 2 6 6c0-4 2-6 6-6c0 4-2 6-6 6\
                    M12 20c-4 0-6-2-6-6c4 0 6 2 6 6c0-4 2-6 6-6c0 4-2 6-6 6";
/// A coordinator that serves a stored page replaces this with a link to all runs. Escaped text cannot contain it.
/// Stored pages have these very bytes, so they must not change.
pub const BACK_LINK_PLACEHOLDER: &str = "<!--way back-->";

/// Allows a page its own style and icon, and nothing else.
pub fn content_security_policy(style: &str) -> String {
    format!("default-src 'none'; style-src {style}; img-src data:; base-uri 'none'; form-action 'none'")
}

/// What a live page may do besides: run its own script, which asks its own server.
pub fn script_policy(script: &str) -> String {
    format!("; script-src {script}; connect-src 'self'")
}

/// `refresh` is the number of seconds between the page's updates.
pub fn page(title: &str, refresh: Option<u32>, links: Markup, content: Markup) -> Markup {
    let nonce = unique_name() + &unique_name();
    let own = format!("'nonce-{nonce}'");
    let policy = content_security_policy(&own) + &refresh.map(|_| script_policy(&own)).unwrap_or_default();
    let icon = format!(
        "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 24 24'%3E\
         %3Cpath d='{LOGO_PATH}' fill='none' stroke='%23c58a12' stroke-width='2'/%3E%3C/svg%3E"
    );
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(policy);
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                @if let Some(seconds) = refresh {
                    noscript { meta http-equiv="refresh" content=(seconds); }
                    script nonce=(nonce) data-seconds=(seconds) { (PreEscaped(LIVE_SCRIPT)) }
                }
                title { (title) " · Thresher" }
                link rel="icon" href=(icon);
                style nonce=(nonce) { (PreEscaped(STYLE)) }
            }
            body {
                header.top {
                    span.brand { svg viewBox="0 0 24 24" aria-hidden="true" { path d=(LOGO_PATH) {} } "Thresher" }
                    nav aria-label="Page" { (PreEscaped(BACK_LINK_PLACEHOLDER)) (links) }
                }
                main { (content) }
            }
        }
    }
}

pub fn status(status: Status) -> Markup {
    html! { span class={ "status " (status) } { (status) } }
}

/// A figure in a `dl.tiles`.
pub fn tile(colour: Colour, label: &str, figure: &str, note: &str) -> Markup {
    html! { div class=(colour) { dt { (label) } dd.figure { (figure) } dd.note { (note) } } }
}

/// A table that may be wider than the page, and that the keyboard can then scroll.
pub fn scrollable_table(label: &str, table: Markup) -> Markup {
    html! { div.scroll tabindex="0" role="group" aria-label=(label) { table { (table) } } }
}

/// A column's heading, by what the column holds. Numbers are right-aligned.
pub enum Heading {
    Text(&'static str),
    Number(&'static str),
}

pub fn table_header(headings: &[Heading]) -> Markup {
    html! {
        thead { tr { @for heading in headings {
            @let (Heading::Text(title) | Heading::Number(title)) = heading;
            th.number[matches!(heading, Heading::Number(_))] scope="col" { (title) }
        } } }
    }
}
