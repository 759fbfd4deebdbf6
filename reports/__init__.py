"""How a result is shown: verdict, tables, figures and the report.

The Python API, the command line and the routes all use this package, so it imports no web
framework, database, Ray or JAX.
"""
