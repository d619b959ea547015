from alembic import context

connection = context.config.attributes["connection"]
context.configure(
    connection=connection,
    target_metadata=context.config.attributes["metadata"],
    transaction_per_migration=True,
)
# The usual way to keep two deployments from migrating at once.
connection.exec_driver_sql("SELECT pg_advisory_lock(7001)")
connection.commit()
context.run_migrations()
assert connection.exec_driver_sql("SELECT pg_advisory_unlock(7001)").scalar()
connection.commit()
