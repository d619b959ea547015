//! `pgbft lint`: finds the SQL that will not replicate, with no cluster.

mod inputs;

use std::{
    env,
    io::{self, BufWriter, IsTerminal},
    path::PathBuf,
    process::ExitCode,
};

use clap::{
    ValueEnum,
    builder::{PossibleValuesParser, TypedValueParser},
};
use inputs::Input;
use pgbft_sql::lint::{self, Error, Linter, Report, Rule, Severity, Tally};

const EXAMPLES: &str = "\
Examples:
  pgbft lint migrations/ queries.sql       Check files and directories
  pg_dump mydb | pgbft lint -              Check a live database's schema
  pgbft lint --explain unordered-limit     Learn about one rule

A comment turns rules off for the statement after it, or for the rest of the file:
  -- pgbft-ignore unordered-limit
  -- pgbft-ignore-file unordered-limit

Exits with 0 if there is no error or warning, 1 if there is, and 2 if it could not run.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Options {
    /// SQL files, directories to search for them, or - for standard input
    #[arg(value_name = "FILE", required_unless_present_any = ["explain", "list_rules"])]
    paths: Vec<PathBuf>,
    /// How to print findings
    #[arg(long, value_enum, default_value_t = Format::Human)]
    format: Format,
    /// Also show what pgbft makes deterministic by itself
    #[arg(long)]
    notes: bool,
    /// Leave these rules out
    #[arg(long, value_name = "RULE,...", value_delimiter = ',', value_parser = rule(), hide_possible_values = true)]
    exclude: Vec<&'static Rule>,
    /// Describe a rule, with a bad and a good example
    #[arg(long, value_name = "RULE", value_parser = rule(), hide_possible_values = true, conflicts_with = "paths")]
    explain: Option<&'static Rule>,
    /// List the rules
    #[arg(long, conflicts_with_all = ["paths", "explain"])]
    list_rules: bool,
    /// Print what the proxy would send, instead of findings
    #[arg(long, conflicts_with_all = ["format", "notes", "exclude", "explain", "list_rules"])]
    rewrite: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    /// Annotated source
    Human,
    /// A list of objects
    Json,
    /// Annotations for GitHub Actions
    Github,
    /// SARIF 2.1.0, for code scanning
    Sarif,
}

fn rule() -> impl TypedValueParser<Value = &'static Rule> {
    PossibleValuesParser::new(lint::rules().map(|rule| rule.name))
        .try_map(|name| lint::rule(&name).ok_or("no such rule"))
}

/// The exit code. The worst one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Clean = 0,
    Findings = 1,
    CouldNotRun = 2,
}

pub fn run(options: &Options) -> ExitCode {
    if let Some(rule) = options.explain {
        say!("{}", rule.explanation().trim_end());
        return ExitCode::SUCCESS;
    }
    if options.list_rules {
        for Rule { name, severity, summary, .. } in lint::rules() {
            say!("{name:<22} {:<8} {summary}", severity.name());
        }
        return ExitCode::SUCCESS;
    }
    let mut outcome = Outcome::Clean;
    let inputs = inputs::find(&options.paths, |problem| {
        complain!("{problem}");
        outcome = Outcome::CouldNotRun;
    });
    let written = match options.rewrite {
        true => rewrite(&inputs, &mut outcome),
        false => check(options, &inputs, &mut outcome),
    };
    // A reader such as `head` has seen all that it wants.
    if let Some(error) = written.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        complain!("cannot write the output: {error}");
        outcome = Outcome::CouldNotRun;
    }
    ExitCode::from(outcome as u8)
}

fn check(options: &Options, inputs: &[Input], outcome: &mut Outcome) -> io::Result<()> {
    let mut linter = Linter::new(|rule| {
        (options.notes || rule.severity != Severity::Note)
            && options.exclude.iter().all(|excluded| excluded.name != rule.name)
    });
    // A query may come before the file that defines its tables.
    for input in inputs.iter().skip(1).filter(|input| input.can_be_read_twice()) {
        // A file that cannot be read is reported in its turn.
        let _ = input.open().and_then(|file| linter.learn(file));
    }
    let mut report = Report::new(options.format.into(), BufWriter::new(io::stdout()));
    let mut checked = 0;
    for input in inputs {
        let (name, file) = (input.name(), input.open().map_err(Error::Read));
        let result =
            file.and_then(|file| linter.check(file, |finding| report.add(&name, &finding)));
        if report.tally().errors + report.tally().warnings > 0 {
            *outcome = Outcome::Findings.max(*outcome);
        }
        checked += usize::from(settle(input, result, outcome)?.is_some());
    }
    report.finish(*outcome != Outcome::CouldNotRun)?;
    if options.format == Format::Human && checked > 0 {
        complain!("{}", summary(report.tally(), checked));
    }
    Ok(())
}

fn rewrite(inputs: &[Input], outcome: &mut Outcome) -> io::Result<()> {
    let mut output = BufWriter::new(io::stdout());
    for input in inputs {
        let file = input.open().map_err(Error::Read);
        let result = file.and_then(|file| lint::rewrite(file, &mut output));
        if let Some(refused @ 1..) = settle(input, result, outcome)? {
            complain!("the proxy refuses {} of {:?}", count(refused, "statement"), input.name());
            *outcome = Outcome::Findings.max(*outcome);
        }
    }
    io::Write::flush(&mut output)
}

/// Reports a file that cannot be read, so that the others can go on.
fn settle<T>(
    input: &Input,
    result: Result<T, Error>,
    outcome: &mut Outcome,
) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::Write(error)) => Err(error),
        Err(Error::Read(error)) => {
            complain!("cannot read {:?}: {error}", input.name());
            *outcome = Outcome::CouldNotRun;
            Ok(None)
        }
    }
}

fn summary(Tally { errors, warnings, notes }: Tally, files: usize) -> String {
    let found = [(errors, "error"), (warnings, "warning"), (notes, "note")];
    let found = found.iter().filter(|(number, _)| *number > 0);
    let found: Vec<String> = found.map(|&(number, noun)| count(number, noun)).collect();
    let (found, files) = (found.join(", "), count(files, "file"));
    match found.as_str() {
        "" => format!("no findings in {files}"),
        _ => format!("{found} in {files}; \"pgbft lint --explain RULE\" says more"),
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl From<Format> for lint::Format {
    fn from(format: Format) -> Self {
        let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
        let shows_color =
            io::stdout().is_terminal() && env::var_os("TERM").is_none_or(|term| term != "dumb");
        match format {
            Format::Human => Self::Human {
                color: !is_set("NO_COLOR") && (shows_color || is_set("CLICOLOR_FORCE")),
            },
            Format::Json => Self::Json,
            Format::Github => Self::Github,
            Format::Sarif => Self::Sarif,
        }
    }
}
