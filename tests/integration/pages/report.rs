//! What `report.html` shows in a browser.

use std::fs;

use serde_json::json;
use thresher_tests::browser::Browser;
use thresher_tests::{Backend, Project, extended};

use super::{HOSTILE, assert_sound, hostile_project, page_of, project};

extended! {
    because "they need Chromium":
        a_page_explains_its_run_wherever_it_is_sent,
        a_run_that_stops_says_why_first,
        a_gated_page_opens_on_the_partition_that_tripped_it,
        a_metric_is_charted_in_its_band,
        a_rerun_leads_to_the_stored_rows_and_to_past_days,
        long_names_leave_room_for_the_other_columns,
        hostile_text_stays_text,
        a_large_run_gives_a_small_page_that_keeps_what_matters;
}

fn a_page_explains_its_run_wherever_it_is_sent() {
    let project = project(&Backend::Local);
    project.submit(&[]).succeeds();
    project.input("s/year=9/b.jsonl", "{\"N\": \"seven\"}\n{\"n\": 4}\n{\"n\": 5}\n{\"n\": 6}\n");
    let page = page_of(&project, &project.submit(&[]).succeeds());
    project.write("mailed.html", fs::read(page).unwrap()).remove("output").remove("data");

    let mut browser = Browser::start();
    browser.open_file(&project.path("mailed.html"));
    assert_sound(&mut browser);
    assert_eq!(
        browser.texts(".title, .lead"),
        ["test Succeeded", "The run accepted 5 of 8 rows and published 1 table."]
    );
    assert_eq!(browser.texts(".tiles .figure"), ["8", "5", "3", "1"]);
    assert_eq!(
        browser.texts(".reason .line"),
        [
            "positive n > 0 2 rows 25.0%",
            "n.invalid n must be a valid int. 1 row 12.5%",
            "smallwarns n < 100 1 row 12.5%"
        ]
    );
    assert_eq!(browser.texts(".samples tbody tr"), ["s/year=9/a.csv 3 -1 -1", "s/year=9/a.csv 4 -2 -2"]);
    assert_eq!(
        browser.texts(".partitions .bars > :is(dt, .number)"),
        ["year=9", "37.5% · 3 of 8", "year=10", "0% · 0 of 2"]
    );
    assert_eq!(browser.texts(".partitions .legend li"), ["this run", "earlier runs", "gate at 60%"]);
    let runs = browser.texts(".runs rect");
    assert!(runs.len() == 2 && runs[0].ends_with("33.3% · 2 of 6") && runs[1].ends_with("37.5% · 3 of 8"), "{runs:?}");
    assert_eq!(browser.texts(".table tr"), ["year total share", "9 216 5", "10 50 142"]);
    assert!(browser.texts(".timeline rect").iter().any(|task| task.starts_with("judge s: ")));

    // All that follows is done by keyboard.
    browser.tab_to(".reason:nth-child(2) > summary");
    assert_eq!(browser.evaluate("getComputedStyle(document.activeElement).outlineStyle"), "solid");
    browser.press("Enter");
    assert_eq!(browser.texts(".samples tbody tr")[2], r#"s/year=9/b.jsonl 1 seven {"N": "seven"}"#);
    browser.tab_to(".measures input");
    assert_eq!(browser.texts(".measures .number"), ["216", "50"]);
    let widths = "[...document.querySelectorAll('.measures rect')].slice(0, 2).map(bar => bar.getAttribute('width'))";
    assert_eq!(browser.evaluate(widths), json!(["100.00%", "23.15%"]));
    browser.press("ArrowRight");
    assert_eq!(browser.texts(".measures .number"), ["5", "142"]);
}

fn a_run_that_stops_says_why_first() {
    let (project, mut browser) = (project(&Backend::Local), Browser::start());
    for (input, code, status, cause) in
        [("n\n-5\n", 3, "Gated", "over max_rejected_percent"), ("n\n13\n", 1, "Failed", "zero")]
    {
        let outcome = project.input("s/year=11/a.csv", input).submit(&[]).exits(code);
        browser.open_file(&page_of(&project, &outcome));
        assert_sound(&mut browser);
        assert_eq!(browser.texts(".title .status"), [status]);
        let error = browser.texts(".outcome + :is(.error, #stopped)").concat();
        assert!(error.contains(cause), "{error}");
        assert_eq!(browser.texts(".source .samples tbody tr").len(), if code == 3 { 1 } else { 2 });
        assert_eq!(browser.texts("h2"), ["Checks", "Sources", "Job", "Tasks"], "no table was published");
    }
}

/// Ten days of 20 rows, of which 5 are only warned and one is rejected. The 7th day also has these lines.
fn ten_days(checks: &str, seventh: &str) -> Project<'static> {
    let job = format!(
        "[sources.s]\npartition_by_date = ['year', 'month', 'day']\nmax_rejected_percent = 10\n\
         columns = {{ text = 'text', n = 'int' }}\nchecks.small = {{ expect = 'n < 15', on_fail = 'warn' }}\n{checks}"
    );
    let project = Project::new(&Backend::Local, &job);
    for day in 1..=10 {
        let rows: String = (1..20).map(|n| format!("a,{n}\n")).collect();
        let more = if day == 7 { seventh } else { "" };
        project.input(&format!("s/2024/03/{day:02}/a.csv"), format!("text,n\n{rows}a,healthy\n{more}"));
    }
    project
}

fn a_gated_page_opens_on_the_partition_that_tripped_it() {
    let late_value = format!("{},twelve\n", "long ".repeat(100));
    let (project, mut browser) = (ten_days("", &late_value.repeat(3)), Browser::start());
    browser.open_file(&page_of(&project, &project.submit(&[]).exits(3)));
    assert_sound(&mut browser);
    let finding = browser.texts(".outcome + #stopped .finding").concat();
    assert!(
        finding.starts_with("date=2024-03-07: 4 of 23 rows") && finding.contains("reason is n.invalid"),
        "{finding}"
    );
    assert_eq!(
        browser.texts("#stopped tbody tr")[..2],
        ["healthy s/2024/03/07/a.csv 21", "twelve s/2024/03/07/a.csv 22"]
    );
    assert_eq!(browser.texts(".reason[open] .what strong"), ["n.invalid"]);
    assert_eq!(browser.texts(".reason[open] td.value"), ["healthy", "twelve", "twelve", "twelve"]);
}

fn a_metric_is_charted_in_its_band() {
    let check = "checks.usual = { metric = 'count(*)', like_previous = 7, tolerance_percent = 50, on_fail = 'warn' }";
    let (project, mut browser) = (ten_days(check, &"a,1\n".repeat(21)), Browser::start());
    project.submit(&["--date", "2024-03-05"]).succeeds();
    browser.open_file(&page_of(&project, &project.submit(&[]).succeeds()));
    assert_sound(&mut browser);
    assert_eq!(browser.texts(".metric circle.warned"), ["date=2024-03-07: 40 · warned"]);
    assert_eq!(browser.texts(".metric .legend li"), ["this run", "earlier runs", "warned", "allowed"]);
    // The axis ends at 40, and the first four days have no band.
    let bands = "[...document.querySelectorAll('rect.band')].map(band => ['x', 'y', 'height'].map(name => band.getAttribute(name)))";
    assert_eq!(browser.evaluate(&format!("{bands}[0]")), json!(["40.00%", "28.75%", "47.50%"]));
    assert_eq!(browser.evaluate(&format!("{bands}.length")), 6);
}

fn a_rerun_leads_to_the_stored_rows_and_to_past_days() {
    let (project, mut browser) = (ten_days("", ""), Browser::start());
    for day in ["2024-03-02", "2024-03-10"] {
        project.submit(&["--date", day]).succeeds();
    }
    browser.open_file(&page_of(&project, &project.submit(&[]).succeeds()));
    let footer = browser.texts(".source footer").concat();
    assert!(footer.contains("10 rejected rows in rejected/s") && footer.contains("FROM warned.s"), "{footer}");
    assert_eq!(browser.texts(".runs .ends span"), ["2024-03-02", "2024-03-10"]);
}

fn long_names_leave_room_for_the_other_columns() {
    let long = "long_name".repeat(20);
    let project =
        Project::new(&Backend::Local, &format!("[sources.s.columns]\nn = 'int'\n[tables.{long}]\nsql = 'FROM s'"));
    let outcome = project.input(&format!("s/{long}/{long}.csv"), "n\n1\nx\n").submit(&[]).succeeds();
    let mut browser = Browser::start();
    browser.open_file(&page_of(&project, &outcome));
    assert_sound(&mut browser);
    let overflowing =
        "[...document.querySelectorAll('.scroll')].filter(box => box.scrollWidth > box.clientWidth).length";
    assert_eq!(browser.evaluate(overflowing), 0);
}

fn hostile_text_stays_text() {
    let (project, mut browser) = (hostile_project(&Backend::Local), Browser::start());
    browser.open_file(&page_of(&project, &project.submit(&[]).succeeds()));
    browser.evaluate("document.querySelectorAll('details').forEach(folded => folded.open = true)");
    assert_sound(&mut browser);
    for place in [
        "h1",
        ".warnings li",
        ".file",
        ".value",
        ".partitions dt",
        ".source footer",
        ".table th",
        ".table td",
        "label",
        ".measures dt",
    ] {
        let texts = browser.texts(place);
        assert!(texts.iter().any(|text| text.contains("><script>alert(2)&amp;<!--")), "{place}: {texts:?}");
    }
    assert!(browser.texts(".rule").concat().contains(&HOSTILE[2..]));
    assert_eq!(browser.evaluate("document.title"), format!("</title>{HOSTILE} succeeded · Thresher"));
    assert_eq!(browser.evaluate(r"/[\u202e\u001b]/.test(document.body.textContent)"), false);

    let failed = project.input(&format!("s/p=b/{HOSTILE}.parquet"), "PAR1 and no more").submit(&[]).exits(1);
    browser.open_file(&page_of(&project, &failed));
    assert_sound(&mut browser);
    assert!(browser.texts(".error").concat().contains(HOSTILE));

    // Had markup got through all the same, the policy would stop it.
    let markup = "<script>window.ran = 1</script><style>h1 { display: none }</style><img src=x.png></main>";
    project.write("altered.html", fs::read_to_string(page_of(&project, &failed)).unwrap().replace("</main>", markup));
    browser.open_file(&project.path("altered.html"));
    assert_eq!((browser.evaluate("'ran' in window"), browser.texts("h1").len()), (json!(false), 1));
    let complaints = browser.complaints();
    assert_eq!(complaints.iter().filter(|text| text.contains("Content Security Policy")).count(), 3, "{complaints:?}");
}

fn a_large_run_gives_a_small_page_that_keeps_what_matters() {
    let checks: String = (0..70).map(|n| format!("c{n} = 'n <> {n}'\n")).collect();
    let project = Project::new(
        &Backend::Local,
        &format!(
            "[sources.s]\npartition_by_date = ['y', 'm', 'd']\ncolumns.n = 'int'\n[sources.s.checks]\n{checks}\
             [tables.daily]\nsql = \"SELECT make_date(y, m, d) AS day, count(*) AS n FROM s WHERE m = 2 GROUP BY 1\"\n\
             [tables.all]\nsql = 'SELECT n FROM s'"
        ),
    );
    for day in chrono::NaiveDate::from_ymd_opt(2020, 1, 1).unwrap().iter_days().take(120) {
        project.input(&format!("s/{day}/a.csv"), "n\n100\n");
    }
    let all_reasons: String = (0..70).map(|n| format!("{n}\n")).collect();
    project.input("s/2020-01-02/a.csv", format!("n\n{}{all_reasons}1\n", "0\n".repeat(20_000)));

    let page = page_of(&project, &project.submit(&[]).succeeds());
    assert!(page.metadata().unwrap().len() < 120_000, "{} bytes", page.metadata().unwrap().len());
    let mut browser = Browser::start();
    browser.open_file(&page);
    assert_sound(&mut browser);
    assert_eq!(browser.texts(".reason").len(), 50);
    assert!(browser.texts(".source footer").concat().contains("20 rarer reasons"));
    browser.evaluate("document.querySelectorAll('.reason')[1].open = true");
    assert_eq!(browser.texts(".samples td.number"), ["2", "3", "4", "5", "6", "20003", "20072"]);
    assert_eq!(browser.texts(".partitions .plot rect").len(), 90);
    assert_eq!(browser.texts(".partitions .bars dt"), ["date=2020-01-02"], "the worst is not among the last");
    assert_eq!(browser.texts(".table h3"), ["daily"]);
    assert_eq!(browser.texts(".table circle").len(), 29);
}
