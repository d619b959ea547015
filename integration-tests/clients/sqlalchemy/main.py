"""A ticket tracker on SQLAlchemy, Alembic and psycopg 3. Takes the URL of an empty database."""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import UUID

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from psycopg.types.composite import CompositeInfo, register_composite
from psycopg.types.enum import EnumInfo, register_enum
from sqlalchemy.dialects.postgresql import ARRAY, JSONB, insert
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

engine = sa.create_engine(sa.make_url(sys.argv[1]).set(drivername="postgresql+psycopg"))
State = sa.Enum("open", "blocked", "closed", name="state")


class Base(DeclarativeBase):
    pass


class Project(Base):
    __tablename__ = "projects"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.Text, unique=True)
    tickets: Mapped[list["Ticket"]] = relationship(order_by="Ticket.id")


class Ticket(Base):
    __tablename__ = "tickets"
    __table_args__ = (sa.Index("by_key", "key", unique=True), {"comment": "What is left to do"})
    id = mapped_column(sa.BigInteger, sa.Identity(always=True, start=100), primary_key=True)
    project_id: Mapped[int] = mapped_column(sa.ForeignKey("projects.id"))
    state: Mapped[str] = mapped_column(State, server_default="open")
    history = mapped_column(ARRAY(State))
    body = mapped_column(JSONB)
    opened = mapped_column(sa.DateTime(True), server_default=sa.func.current_timestamp())
    key: Mapped[UUID | None] = mapped_column(server_default=sa.func.gen_random_uuid())


def check(label: str, got: object, expected: object) -> None:
    print(f"{label}: {got}")
    assert got == expected, f"{label}: expected {expected}"


def migrations() -> None:
    config = Config(stdout=sys.stdout)
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")))
    with engine.connect() as connection:
        config.attributes.update(connection=connection, metadata=Base.metadata)
        command.upgrade(config, "head")
        command.downgrade(config, "-1")
        command.upgrade(config, "head")
        command.current(config)
        # Fails if the reflected schema differs from the models.
        command.check(config)
    inspector = sa.inspect(engine)
    check("tables", sorted(inspector.get_table_names()), ["alembic_version", "projects", "tickets"])
    check("enum", inspector.get_enums()[0]["labels"], State.enums)
    for column in inspector.get_columns("tickets"):
        print(column)


def unit_of_work() -> None:
    with Session(engine) as session, session.begin():
        tickets = [Ticket(history=["open", "blocked"], body={"n": n}) for n in range(200)]
        session.add(Project(name="docs", tickets=tickets))
        session.flush()
        check("identities", [ticket.id for ticket in tickets] == list(range(101, 301)), True)
        check("one clock", len({ticket.opened for ticket in tickets}), 1)
        check("recent", abs(datetime.now(UTC) - tickets[0].opened) < timedelta(minutes=10), True)
        keys = {ticket.key for ticket in tickets}
        try:
            with session.begin_nested():
                session.add(Project(name="core"))
        except IntegrityError as error:
            check("unique", error.orig.diag.constraint_name, "projects_name_key")
        for ticket in tickets[:20]:
            ticket.state = "blocked"
    with Session(engine) as session, session.begin():
        docs = session.scalars(sa.select(Project).filter_by(name="docs")).one()
        check("stored keys", (len(keys), {t.key for t in docs.tickets} == keys), (200, True))
        check("enum array", docs.tickets[0].history, ["open", "blocked"])
        upsert = insert(Project).values([{"name": "core"}, {"name": "web"}])
        check("gap", session.scalar(upsert.on_conflict_do_nothing().returning(Project.id)), 5)


def reports() -> None:
    with engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
        counts = sa.select(Ticket.state, sa.func.count()).group_by("state").order_by("state")
        check("by state", connection.execute(counts).all(), [("open", 181), ("blocked", 20)])
        large = sa.select(Ticket.id).where(Ticket.body["n"].as_integer() >= 50)
        stream = connection.execute(large, execution_options={"yield_per": 64})
        check("cursor", [len(part) for part in stream.partitions()], [64, 64, 22])


def queue() -> None:
    waiting = sa.select(Ticket).filter_by(state="open").order_by(Ticket.id).limit(1)
    with Session(engine) as first, Session(engine) as second:
        taken = [
            s.scalars(waiting.with_for_update(skip_locked=True)).one() for s in (first, second)
        ]
        check("skip locked", [ticket.id for ticket in taken], [100, 121])
        for ticket in taken:
            ticket.state = "closed"
        second.commit()
        first.commit()
        check("next", first.scalars(waiting).one().id, 122)


def driver() -> None:
    """What applications drop down to psycopg for."""
    with engine.connect() as outer:
        connection = outer.connection.driver_connection
        states = EnumInfo.fetch(connection, "state")
        register_enum(states, connection)
        places = CompositeInfo.fetch(connection, "place")
        register_composite(places, connection)
        cursor = connection.cursor(binary=True)
        for mark in ("%t", "%b"):
            pair = (states.enum.open, states.enum.closed)
            check("enum order", cursor.execute(f"SELECT {mark} < {mark}", pair).fetchone(), (True,))
        cursor.execute("CREATE TEMPORARY TABLE staging (history state[], place place)")
        connection.commit()
        row = ([states.enum.closed, states.enum.open], places.python_type("Oslo", 3))
        with cursor.copy("COPY staging FROM STDIN (FORMAT binary)") as copy:
            copy.set_types([states.array_oid, places.oid])
            copy.write_row(row)
        connection.commit()
        check("binary", cursor.execute("SELECT * FROM staging").fetchone(), row)
        cursor.execute("INSERT INTO tickets (project_id, history) SELECT 1, history FROM staging")
        connection.commit()
        with cursor.copy("COPY (SELECT history FROM tickets WHERE id = 301) TO STDOUT") as copy:
            check("copy out", list(copy.rows()), [("{closed,open}",)])


for step in (migrations, unit_of_work, reports, queue, driver):
    step()
engine.dispose()
