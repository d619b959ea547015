import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    # This rewrites the table, with a new value for each row.
    op.add_column("tickets", sa.Column("key", sa.Uuid, server_default=sa.func.gen_random_uuid()))
    with op.get_context().autocommit_block():
        op.execute("ALTER TYPE state ADD VALUE IF NOT EXISTS 'blocked' BEFORE 'closed'")
        op.create_index("by_key", "tickets", ["key"], unique=True, postgresql_concurrently=True)


def downgrade() -> None:
    op.drop_index("by_key")
    op.drop_column("tickets", "key")
