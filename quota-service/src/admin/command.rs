//! The subcommands: each calls the admin API and prints the answer.

use std::{
    collections::BTreeMap,
    io::{ErrorKind, Write},
    time::Duration,
};

use anyhow::Result;
use serde::Serialize;

use super::{
    api::{CounterRow, Counters, CountersQuery, LimitRow, Limits, LimitsQuery, Target},
    client::Client,
};
use crate::cli::{self, Command, Scope};

/// Runs one subcommand.
pub async fn run(command: Command) -> Result<()> {
    let (counters, server) = match command {
        Command::Limits { policy, server } => {
            let answer: Limits = Client::new(&server)?
                .get("/v1/limits", &LimitsQuery { policy })
                .await?;
            let head = [
                "POLICY", "LIMIT", "ID", "WINDOW", "CEILING", "COUNTS", "DOMAIN",
            ];
            return print(
                &server,
                &answer,
                head,
                answer.limits.iter().map(limit_cells),
            );
        }
        Command::Counters { scope, server } => (list(&Client::new(&server)?, scope).await?, server),
        Command::Spend(target) => {
            let (query, server) = split(target);
            (
                Client::new(&server)?.get("/v1/spend", &query).await?,
                server,
            )
        }
        Command::Reset { grants, target } => {
            let (body, server) = split(target);
            let body = Target {
                grants: Some(grants),
                ..body
            };
            (
                Client::new(&server)?.post("/v1/reset", &body).await?,
                server,
            )
        }
        Command::Grant { tokens, target } => {
            let (body, server) = split(target);
            let body = Target {
                tokens: Some(tokens),
                ..body
            };
            (
                Client::new(&server)?.post("/v1/grant", &body).await?,
                server,
            )
        }
    };
    let head = [
        "LIMIT", "WINDOW", "TENANT", "USED", "HELD", "CEILING", "GRANTED", "RESET", "DOMAIN",
    ];
    print(
        &server,
        &counters,
        head,
        counters.counters.iter().map(counter_cells),
    )
}

fn split(
    cli::Target {
        scope,
        tenant,
        server,
    }: cli::Target,
) -> (Target, cli::Server) {
    let Scope {
        policy,
        limit,
        domain,
    } = scope;
    (
        Target {
            policy,
            tenant,
            limit,
            domain,
            tokens: None,
            grants: None,
        },
        server,
    )
}

/// Follows the pages to the end. Redis may give a counter twice, and gives them in no order.
async fn list(
    client: &Client,
    Scope {
        policy,
        limit,
        domain,
    }: Scope,
) -> Result<Counters> {
    let mut query = CountersQuery {
        policy,
        limit,
        domain,
        cursor: None,
        page_size: Some(1000),
    };
    let mut rows = BTreeMap::new();
    loop {
        let page: Counters = client.get("/v1/counters", &query).await?;
        for row in page.counters {
            let LimitRow {
                domain,
                limit,
                limit_id,
                ..
            } = &row.limit;
            rows.insert(
                [domain, limit, limit_id, &row.tenant].map(String::clone),
                row,
            );
        }
        query.cursor = page.next_cursor;
        if query.cursor.is_none() {
            return Ok(Counters {
                counters: rows.into_values().collect(),
                next_cursor: None,
            });
        }
    }
}

fn limit_cells(row: &LimitRow) -> [String; 7] {
    let counts = if row.per_tenant {
        "per tenant"
    } else {
        "shared"
    };
    [
        &row.policy,
        &row.limit,
        &row.limit_id,
        &row.window,
        &ceiling(row),
        counts,
        &row.domain,
    ]
    .map(str::to_owned)
}

fn counter_cells(row: &CounterRow) -> [String; 9] {
    [
        row.limit.limit.clone(),
        row.limit.window.clone(),
        if row.tenant.is_empty() {
            "(shared)"
        } else {
            &row.tenant
        }
        .to_owned(),
        row.used.to_string(),
        row.held.to_string(),
        ceiling(&row.limit),
        row.granted.to_string(),
        humantime::format_duration(Duration::from_secs(row.reset_seconds)).to_string(),
        row.limit.domain.clone(),
    ]
}

fn ceiling(row: &LimitRow) -> String {
    row.ceiling
        .map_or("?".to_owned(), |ceiling| ceiling.to_string())
}

fn print<const N: usize>(
    server: &cli::Server,
    answer: &impl Serialize,
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    let text = if server.json {
        serde_json::to_string_pretty(answer)? + "\n"
    } else {
        table(head, rows)
    };
    match std::io::stdout().write_all(text.as_bytes()) {
        // `| head` closes the pipe early, and that is no failure.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Aligned columns. Control characters are replaced, so that no name can steer the terminal.
fn table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let plain = |row: [String; N]| row.map(|cell| cell.replace(char::is_control, "\u{fffd}"));
    let rows: Vec<_> = [head.map(str::to_owned)]
        .into_iter()
        .chain(rows.map(plain))
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
