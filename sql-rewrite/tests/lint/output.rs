use pgbft_sql::lint::{Format, Report};
use serde_json::{Value, json};

use crate::check;

const SQL: &str = "SELECT 1;\nSELECT 'é', a FROM t LIMIT 1;\nSELECT now();\n";

fn report(format: Format, file: &str, sql: &str) -> String {
    let mut output = Vec::new();
    let mut report = Report::new(format, &mut output);
    check("", sql.as_bytes(), |_| true)
        .iter()
        .for_each(|finding| report.add(file, finding).unwrap());
    report.finish(true).unwrap();
    String::from_utf8(output).unwrap()
}

#[test]
fn source_is_annotated() {
    assert_eq!(
        report(Format::Human { color: false }, "q.sql", SQL).split("\n\n").next().unwrap(),
        "\
warning[unordered-limit]: LIMIT without ORDER BY picks arbitrary rows
 --> q.sql:2:22
  |
2 | SELECT 'é', a FROM t LIMIT 1;
  |                      ^^^^^^^
  |
  = help: Add an ORDER BY that ends in a unique key."
    );
}

#[test]
fn a_very_long_line_is_cut_and_keeps_its_column() {
    let sql = format!("SELECT '{0}', a FROM t LIMIT 1; -- {0}", "x".repeat(100_000));
    let text = report(Format::Human { color: false }, "q.sql", &sql);
    assert!(
        text.contains("q.sql:1:100021") && text.contains("LIMIT 1") && text.len() < 1000,
        "{text}"
    );
}

#[test]
fn no_control_character_of_the_input_reaches_a_terminal() {
    let text = report(Format::Human { color: false }, "\x1b[2J.sql", "SELECT 1 '\x1b[2J\x07\r';");
    assert!(text.contains("syntax-error") && !text.contains(['\x1b', '\x07', '\r']), "{text:?}");
}

#[test]
fn json_is_a_list_of_findings() {
    let parse =
        |sql| serde_json::from_str::<Value>(&report(Format::Json, "a \"b\".sql", sql)).unwrap();
    assert_eq!(parse(""), json!([]));
    let first = json!({
        "file": "a \"b\".sql",
        "line": 2,
        "column": 22,
        "rule": "unordered-limit",
        "severity": "warning",
        "message": "LIMIT without ORDER BY picks arbitrary rows",
        "help": "Add an ORDER BY that ends in a unique key.",
    });
    assert_eq!((&parse(SQL)[0], &parse(SQL)[1]["severity"]), (&first, &json!("note")));
}

#[test]
fn a_github_command_is_one_line_whatever_the_file_is_called() {
    let text = report(Format::Github, "a,b:%\n::c.sql", SQL);
    let lines: Vec<&str> = text.lines().collect();
    assert_eq!(
        lines[0],
        "::warning file=a%2Cb%3A%25%0A%3A%3Ac.sql,line=2,col=22,endColumn=29,title=unordered-limit::\
        LIMIT without ORDER BY picks arbitrary rows%0AAdd an ORDER BY that ends in a unique key."
    );
    assert!(lines.len() == 2 && lines[1].starts_with("::notice "), "{text}");
}

#[test]
fn sarif_has_the_rules_and_each_span() {
    let run = |sql| {
        serde_json::from_str::<Value>(&report(Format::Sarif, "a b.sql", sql)).unwrap()["runs"][0]
            .take()
    };
    assert_eq!(run("")["results"], json!([]));
    let run = run(SQL);
    let (result, rules) = (&run["results"][0], run["tool"]["driver"]["rules"].as_array().unwrap());
    assert!(rules.iter().any(|rule| rule["id"] == result["ruleId"]));
    assert_eq!(
        result["locations"][0]["physicalLocation"],
        json!({
            "artifactLocation": { "uri": "a%20b.sql" },
            "region": { "startLine": 2, "startColumn": 22, "endLine": 2, "endColumn": 29 },
        })
    );
}
