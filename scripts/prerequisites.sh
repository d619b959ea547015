# Sourced by the other scripts, with $root set to the checkout. Installs whichever of a C
# toolchain, PostgreSQL and Rust is missing, and leaves cargo on PATH.

: "${root:?}"

fail() {
    echo "pgbft: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# Prints where the programs are of major version $1, or with "" of the one that pgbft would choose.
# The places and their order are those of cli/src/postgres/installation.rs.
find_postgres() {
    local places pattern bin version
    IFS=: read -ra places <<<"$PATH"
    for pattern in '/usr/lib/postgresql/*' '/usr/pgsql-*' '/usr/lib/postgresql*' '/usr/local/pgsql*' \
        '/opt/homebrew/opt/postgresql*' '/usr/local/opt/postgresql*' \
        '/Applications/Postgres.app/Contents/Versions/*'; do
        while read -r bin; do places+=("$bin"); done < <(compgen -G "$pattern/bin" | sort -r)
    done
    for bin in "${places[@]}"; do
        [[ -x $bin/postgres && -x $bin/initdb ]] || continue
        [[ -x $bin/psql ]] || have psql || continue
        [[ -x $bin/pgbench ]] || have pgbench || continue
        version=$("$bin/postgres" --version) || continue
        [[ $version =~ [0-9]+ ]] || continue
        if ((BASH_REMATCH[0] >= 15 && BASH_REMATCH[0] == ${1:-BASH_REMATCH[0]})); then
            dirname "$(realpath "$bin/postgres")"
            return
        fi
    done
    return 1
}

have_postgres() {
    find_postgres "" >/dev/null
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_as_root() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get "$@"
}

# One unreachable source fails the update, and need not fail the installation.
update_package_lists() {
    apt_as_root update -qq || true
}

install_packages() {
    have apt-get || fail "install a C compiler, curl, and PostgreSQL 15 or later with its server" \
        "and pgbench (Fedora: dnf install gcc curl postgresql-server postgresql-contrib;" \
        "macOS: xcode-select --install, brew install postgresql@17), then run this again"
    ((EUID == 0)) || have sudo || fail "as root, run \"apt-get install $*\", then run this again"
    echo "Installing $*" >&2
    update_package_lists
    apt_as_root install -y -qq --no-install-recommends "$@"
}

# Whether rustc is at least version $1, which is 1.N.
have_rust() {
    [[ $(rustc --version 2>/dev/null) =~ ^rustc\ 1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= ${1#1.}))
}

install_prerequisites() {
    local rust rustup_bin=${CARGO_HOME:-$HOME/.cargo}/bin missing=() needs_postgres=false
    rust=$(sed -n 's/^rust-version = "\([0-9.]*\)".*/\1/p' "$root/Cargo.toml")
    if ! have cargo || ! have_rust "$rust"; then PATH=$rustup_bin:$PATH; fi

    have cc || missing+=(build-essential)
    have cargo || have curl || missing+=(curl ca-certificates)
    if [[ -z ${PGBFT_PG_BIN:-} && " $* " != *" --pg-bin"* ]] && ! have_postgres; then
        needs_postgres=true
        missing+=(postgresql postgresql-client)
    fi
    if ((${#missing[@]})); then install_packages "${missing[@]}"; fi
    if $needs_postgres && ! have_postgres; then
        fail "this system's PostgreSQL is older than 15; get a newer one from" \
            "https://www.postgresql.org/download/ and run this again"
    fi

    if ! have cargo; then
        echo "Installing Rust in $rustup_bin" >&2
        curl --proto '=https' --fail --silent --show-error --location https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --profile minimal --component clippy,rustfmt
    fi
    if ! have_rust "$rust"; then
        have rustup || fail "Rust $rust or later is needed; get it from https://rustup.rs"
        # Beside the user's default toolchain, which stays as it is.
        rustup toolchain install "$rust" --profile minimal --no-self-update
        export RUSTUP_TOOLCHAIN=$rust
    fi
}
