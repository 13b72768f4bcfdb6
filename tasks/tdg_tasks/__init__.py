"""The steps of every request, and the order in which `workflows` takes them.

Only `execution.wrapping` makes Prefect tasks of them, so `--direct` runs the same steps without it.
"""
