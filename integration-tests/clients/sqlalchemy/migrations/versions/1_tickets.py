import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "1"
down_revision = None


def upgrade() -> None:
    op.execute("CREATE TYPE place AS (city text, floor int)")
    state = sa.Enum("open", "closed", name="state")
    op.create_table(
        "projects",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
    )
    op.create_table(
        "tickets",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True, start=100), primary_key=True),
        sa.Column("project_id", sa.Integer, sa.ForeignKey("projects.id"), nullable=False),
        sa.Column("state", state, nullable=False, server_default="open"),
        sa.Column("history", ARRAY(state)),
        sa.Column("body", JSONB),
        sa.Column("opened", sa.DateTime(True), server_default=sa.func.current_timestamp()),
        comment="What is left to do",
    )
    op.execute("INSERT INTO projects (name) VALUES ('core')")
    op.execute("INSERT INTO tickets (project_id) SELECT id FROM projects")
