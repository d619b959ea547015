"""The splitting of scripts, against what psql sends."""

import pytest

from compatibility.downloads import as_source_entries
from compatibility.regression.script import Command, Script, Statement


def items(script: Script) -> list[str | list[str]]:
    found = iter(script.next, None)
    return [
        item.sql if isinstance(item, Statement) else [item.name, *item.arguments] for item in found
    ]


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT ';', E'\\';', \";\", $a$ $$; $a$, 1::int;",
        "SELECT 1 /* ; /* ; */ ; */ -- ;\n;",
        "CREATE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b);",
        "CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END;",
        "BEGIN;",
        "SELECT a$b$, x[1:unset];",
    ],
)
def test_only_a_bare_semicolon_ends_a_statement(statement: str) -> None:
    assert items(Script(f"-- first\n{statement} SELECT 2")) == [statement, "SELECT 2"]


def test_variables_are_quoted_as_asked_and_read_again() -> None:
    script = Script(":two;\nSELECT :'v', :\"v\", :{?v}, ':v';\n\\set a :v 'b''c' \\\\ SELECT 3")
    script.variables = {"two": "SELECT 1; SELECT 2", "v": "it's"}
    assert items(script) == [
        "SELECT 1;",
        "SELECT 2;",
        "SELECT 'it''s', \"it's\", TRUE, ':v';",
        ["set", "a", "it's", "b'c"],
        "SELECT 3",
    ]


def test_a_command_leaves_the_statement_in_the_buffer() -> None:
    script = Script("SELECT 1\\; SELECT 2 \\gset p_\n")
    assert script.next() == Command(1, "gset", ["p_"])
    assert script.take() == Statement(1, "SELECT 1; SELECT 2", ordered=False)


def test_only_an_outer_order_by_orders() -> None:
    script = Script("SELECT rank() OVER (ORDER BY 1), 'order by'; TABLE t ORDER\nBY 1;")
    assert [item.ordered for item in iter(script.next, None)] == [False, True]


def test_a_refused_copy_skips_its_own_data_only() -> None:
    script = Script("COPY a FROM stdin;\nCOPY b FROM stdin;\n1\t'\n\\.\nSELECT 1;")
    for _ in range(2):
        assert script.next().sql.startswith("COPY")
        script.skip_copy_data()
    assert script.next() == Statement(5, "SELECT 1;", ordered=False)


def test_both_forms_of_apt_sources_become_deb_src() -> None:
    assert as_source_entries("deb [a=b] u s\n# deb u s\n") == "deb-src [a=b] u s\n# deb u s\n"
    assert as_source_entries("Types: deb\nURIs: u\n") == "Types: deb-src\nURIs: u\n"
