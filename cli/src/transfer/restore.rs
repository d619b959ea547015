//! `pgbft restore`: checks a backup and a server against each other, and then loads the backup.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::{
    address::Address,
    choose, count, load,
    manifest::{Archive, Manifest},
    programs::ProgramsOption,
    review::{Review, Weight},
    roles::Roles,
    server::{Kind, Locale, Server, State},
    sql::{identifier, literal},
};

const EXAMPLES: &str = "\
Examples:
  pgbft restore --to postgresql://postgres@127.0.0.1:6432 --check shop
      See what pgbft would not take, and change nothing
  pgbft restore --to postgresql://postgres@127.0.0.1:6432 monday
      Restore all roles and databases into a new cluster
  pgbft restore --to postgresql://postgres@plain-host --database shop monday
      Move one database out to plain PostgreSQL

The password comes from PGPASSWORD, ~/.pgpass or the URL. Each database must be new or empty.
If a restore is interrupted, the same command goes on from where it stopped.";
const GO_ON: &str = "run the same command again to go on from where it stopped";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Options {
    /// A proxy or plain PostgreSQL, and a superuser there
    #[arg(long, value_name = "URL")]
    to: String,
    /// Only this database; can be repeated [default: all in the backup]
    #[arg(long = "database", value_name = "NAME")]
    databases: Vec<String>,
    /// Check the backup and the server, and change nothing
    #[arg(long)]
    check: bool,
    /// Go on although something, such as a collation, would differ from the original
    #[arg(long)]
    accept_changes: bool,
    #[command(flatten)]
    programs: ProgramsOption,
    /// A directory that "pgbft backup" wrote
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

struct Planned {
    archive: Archive,
    /// That of the database to create, unless it exists.
    locale: Option<Locale>,
}

pub fn run(options: Options) -> Result<()> {
    let (address, directory) = (Address::parse(&options.to)?, &options.directory);
    let manifest = Manifest::read(directory)?;
    let archives = choose(manifest.databases, &options.databases, |archive| &archive.name)?;
    manifest.roles.verify(directory)?;
    archives.iter().try_for_each(|archive| archive.stored.verify(directory))?;

    let server = Server::reach(options.programs.find()?, address)?;
    ensure!(
        server.facts.kind != Kind::Replica,
        "this is one replica's own server; restore through a proxy"
    );
    ensure!(server.facts.is_superuser, "a restore needs a superuser, to give objects their owners");
    let mut review = Review::new(&server)?;
    let roles = Roles::review(&server, &manifest.roles.path(directory), &mut review)?;
    let plan = archives.into_iter().map(|archive| plan(&server, archive, directory, &mut review));
    let plan = plan.collect::<Result<Vec<_>>>()?;
    review.conclude(options.accept_changes)?;
    if options.check {
        say!("The backup is intact, and nothing was found in its way. Nothing was changed.");
        return Ok(());
    }

    complain!("if this restore is interrupted, {GO_ON}");
    fill(&server, &roles, &plan, directory).map_err(|error| {
        anyhow!("{error:#}\nThe restore is unfinished. Mend the cause, and {GO_ON}.")
    })?;
    // The password may be about to change.
    let sessions = plan.iter().map(|it| server.session(Some(&it.archive.name)));
    let sessions = sessions.collect::<Result<Vec<_>>>().context(GO_ON)?;
    roles.finish(&server).with_context(|| format!("your own role is not restored; {GO_ON}"))?;
    // Until now, a database that is complete had to be told from one that is in use.
    for (at, session) in sessions.into_iter().enumerate() {
        load::finish(&server, session).with_context(|| {
            let rest: Vec<_> = plan[at..].iter().map(|it| &it.archive.name).collect();
            format!("all is restored, but \"DROP SCHEMA pgbft_restore CASCADE\" is due in {rest:?}")
        })?;
    }
    say!("The restore is complete.");
    Ok(())
}

fn plan(
    server: &Server,
    archive: Archive,
    directory: &Path,
    review: &mut Review,
) -> Result<Planned> {
    let name = &archive.name;
    review.turn_to(name);
    let existing = server.database(name);
    match existing.map(|_| server.state(name)).transpose()? {
        None | Some(State::Empty) => {}
        Some(State::Unfinished(identity))
            if identity == load::identity(&server.programs, &archive) =>
        {
            review.add(Weight::Note, "an earlier restore goes on");
        }
        Some(State::Unfinished(_)) => review.add(
            Weight::Obstacle,
            "it holds an unfinished restore of another backup, or by other programs; drop it",
        ),
        Some(State::InUse) => review.add(
            Weight::Obstacle,
            "it is not empty; drop or rename it, or choose others with --database",
        ),
    }
    let locale = match existing {
        Some(database) => database.locale.clone(),
        None => server.nearest_locale(&archive.locale)?,
    };
    review.locale(&archive.locale, &locale);
    review.archive(&archive, directory).with_context(|| format!("database {name:?}"))?;
    Ok(Planned { locale: existing.is_none().then_some(locale), archive })
}

fn fill(server: &Server, roles: &Roles, plan: &[Planned], directory: &Path) -> Result<()> {
    roles.create(server).context("roles")?;
    for Planned { archive, locale } in plan {
        let (name, place) = (&archive.name, || format!("database {:?}", archive.name));
        if let Some(locale) = locale {
            let (name, encoding) = (identifier(name), literal(&locale.encoding));
            let sql =
                format!("CREATE DATABASE {name} TEMPLATE template0 ENCODING {encoding} {locale}");
            server.session(None)?.run(&sql).with_context(place)?;
        }
        let rows = load::load(server, archive, directory).with_context(place)?;
        say!("Database {name:?}: {}, as in the backup.", count(rows, "row"));
    }
    Ok(())
}
