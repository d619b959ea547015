//! A connection URL, read as libpq reads it, with its password kept apart.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, process::Command};

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const HOME: &str = "postgres";

pub struct Address {
    /// Up to the parameters.
    base: String,
    parameters: Vec<String>,
    password: Option<OsString>,
}

impl Address {
    /// No error quotes `url`.
    pub fn parse(url: &str) -> Result<Self> {
        let rest = url.strip_prefix("postgresql://").or(url.strip_prefix("postgres://"));
        let rest = rest.context("the server must be a URL, as in postgresql://USER@HOST:PORT")?;
        let (login, rest) =
            rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest));
        let (user, mut password) = match login.split_once(':') {
            Some((user, password)) => (user, Some(password)),
            None => (login, None),
        };
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        // Part of a password would be taken for a host or a database, and be shown in an error.
        let encode = "in a URL's user and password, write @ as %40 and / as %2F";
        ensure!(!place.contains('@'), encode);

        let mut parameters = Vec::new();
        if place.split_once('/').is_none_or(|(_, database)| database.is_empty()) {
            parameters.push(format!("dbname={HOME}"));
        }
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').context(encode)?;
            match &*percent_decode_str(key).decode_utf8_lossy() {
                "password" => password = Some(value),
                key => {
                    ensure!(key == "user" || !parameter.contains('@'), encode);
                    ensure!(key != "sslpassword", "give sslpassword in a service file, not a URL");
                    parameters.push(parameter.to_owned());
                }
            }
        }
        let password = password.filter(|password| !password.is_empty());
        let at = if user.is_empty() { "" } else { "@" };
        let slash = if place.contains('/') { "" } else { "/" };
        Ok(Self {
            base: format!("postgresql://{user}{at}{place}{slash}"),
            parameters,
            password: password.map(|it| OsString::from_vec(percent_decode_str(it).collect())),
        })
    }

    /// Points one of libpq's programs at `database`, or else at the URL's own.
    pub fn aim(&self, command: &mut Command, database: Option<&str>) {
        // The last value of a parameter counts, and libpq does not read it as a connection string.
        let name = |name| format!("dbname={}", utf8_percent_encode(name, NON_ALPHANUMERIC));
        let mut parameters = self.parameters.clone();
        parameters.extend(database.map(name));
        parameters.push("client_encoding=UTF8".into());
        command.arg("--no-password");
        command.arg(format!("--dbname={}?{}", self.base, parameters.join("&")));
        command.envs(self.password.iter().map(|password| ("PGPASSWORD", password)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_reaches_no_command_line_and_no_error() {
        for url in [
            "postgresql://me:se%2Fcret@host:1/shop?sslmode=require",
            "postgres://me@host:1/shop?password=se%2Fcret&sslmode=require",
            "postgres://me:old@host:1/shop?sslmode=require&p%61ssword=se/cret",
        ] {
            let mut command = Command::new("psql");
            Address::parse(url).unwrap().aim(&mut command, Some("a=b c"));
            let expected = "--dbname=postgresql://me@host:1/shop\
                ?sslmode=require&dbname=a%3Db%20c&client_encoding=UTF8";
            assert_eq!(command.get_args().collect::<Vec<_>>(), ["--no-password", expected]);
            let environment: Vec<_> = command.get_envs().collect();
            assert_eq!(environment, [("PGPASSWORD".as_ref(), Some("se/cret".as_ref()))]);
        }
        for url in [
            "host=h password=secret",
            "postgresql://me:a@secret@host",
            "postgresql://me:a/secret@host",
            "postgresql://me:a/?b=secret@host",
            "postgresql://host/?sslpassword=secret",
        ] {
            assert!(!Address::parse(url).err().unwrap().to_string().contains("secret"), "{url}");
        }
    }
}
