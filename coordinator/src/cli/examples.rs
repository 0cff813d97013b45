//! What `--help` shows after the flags.

pub const ALL: &str = r#"From a folder of data to a result:
  coordinator init data > job.toml
  coordinator explain job.toml
  coordinator submit job.toml
  coordinator query job.toml "SELECT _file, _row, _errors FROM rejected.orders"

Exit codes: 0 succeeded; 1 failed; 2 invalid arguments or job file; 3 stopped by a quality gate"#;

pub const INIT: &str = "Examples:
  coordinator init data > job.toml
  coordinator init orders.csv > job.toml
  coordinator init s3://bucket/events > job.toml";

pub const EXPLAIN: &str = "Examples:
  coordinator explain job.toml
  coordinator explain job.toml --date 2024-01-31 --set limit=10
  coordinator explain job.toml --job-only";

pub const SUBMIT: &str = "Examples:
  coordinator submit job.toml
  coordinator submit job.toml --date 2024-01-31 --set limit=10 --json
  coordinator submit job.toml --partition year=2024
  coordinator submit job.toml --env prod --select revenue+ --dry-run
  coordinator submit job.toml --output s3://bucket/results --cluster http://127.0.0.1:50050

Exit codes: 0 succeeded; 1 failed; 2 invalid arguments or job file; 3 stopped by a quality gate";

pub const TEST: &str = "Examples:
  coordinator test job.toml
  coordinator test job.toml refunds_count_as_negative

Exit codes: 0 all passed; 1 a test failed; 2 invalid arguments or job file";

pub const QUERY: &str = r#"Examples:
  coordinator query job.toml
  coordinator query job.toml "DESCRIBE orders"
  coordinator query job.toml "SELECT * FROM revenue ORDER BY 2 DESC LIMIT 10"
  coordinator query job.toml "SELECT _errors, count(*) FROM rejected.orders GROUP BY 1"
  coordinator query job.toml "SELECT * FROM warned.orders" --format csv > warned.csv"#;

pub const REPORT: &str = "Examples:
  coordinator report job.toml > latest.html
  coordinator report job.toml 20240131T060000Z-3f9a > january.html";

pub const RUNS: &str = "Examples:
  coordinator runs job.toml
  coordinator runs job.toml --json > runs.json";

pub const PRUNE: &str = "Examples:
  coordinator prune job.toml --before 2024-01-01 --dry-run
  coordinator prune job.toml --before 2024-01-01 --source orders";

pub const DROP: &str = "Examples:
  coordinator drop job.toml --source orders --partition date=2024-01-31 --dry-run
  coordinator drop job.toml --source orders --partition date=2024-01-31 --forget";

pub const ROLLBACK: &str = "Examples:
  coordinator rollback job.toml
  coordinator rollback job.toml 20240131T060000Z-3f9a";

pub const VERIFY: &str = "Examples:
  coordinator verify job.toml
  coordinator verify job.toml --repair";

pub const SERVE: &str = "Examples:
  coordinator serve
  coordinator serve --listen 127.0.0.1:50050 --http 127.0.0.1:8080 --allow /srv/data";

pub const CLUSTER: &str = "Examples:
  coordinator workers --cluster http://127.0.0.1:50050
  coordinator status --cluster http://127.0.0.1:50050
  coordinator cancel 20240131T060000Z-3f9a --cluster http://127.0.0.1:50050";

pub const SCHEMA: &str = "Example, for a job file whose first line is `#:schema ./job.schema.json`:
  coordinator schema > job.schema.json";

pub const COMPLETIONS: &str = "Examples:
  coordinator completions bash > ~/.local/share/bash-completion/completions/coordinator
  coordinator completions fish > ~/.config/fish/completions/coordinator.fish";
