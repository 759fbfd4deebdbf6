"""Run by Alembic, on the connection that `Database.migrate` holds."""

from alembic import context

# SQLite can alter a table only by copying it, which is what batch mode does.
context.configure(connection=context.config.attributes["connection"], render_as_batch=True)
with context.begin_transaction():
    context.run_migrations()
